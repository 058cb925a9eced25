//! Finds the queues that have a due job in `schedule` or `retry`.
//!
//! Workers move such jobs to their queues, so a group without any has to look for itself.

use std::collections::BTreeSet;

use cluster_store::{Connection, Payload, Result, keys, redis};

const PAGE: usize = 100;

#[derive(Default)]
pub(crate) struct DueJobs {
    /// Where the next page of each set begins. Jobs that nobody moves must not hide later ones.
    offsets: [usize; 2],
}

impl DueJobs {
    /// Those of the next page of each set.
    pub(crate) fn queues(&mut self, connection: &mut Connection) -> Result<BTreeSet<String>> {
        let mut queues = BTreeSet::new();
        for (set, offset) in [keys::SCHEDULE, keys::RETRY].into_iter().zip(&mut self.offsets) {
            let (from, count) = (*offset as isize, PAGE as isize);
            let read =
                redis::Cmd::zrangebyscore_limit(set, "-inf", cluster_store::now(), from, count);
            let page: Vec<Vec<u8>> = match read.query(connection) {
                Err(error) if error.code() == Some("WRONGTYPE") => Vec::new(),
                page => page?,
            };
            *offset = if page.len() == PAGE { *offset + PAGE } else { 0 };
            queues.extend(
                page.into_iter().flat_map(Payload::parse).map(|job| job.queue().into_owned()),
            );
        }
        Ok(queues)
    }
}
