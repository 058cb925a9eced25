//! Moving scheduled and retried jobs to their queues when their time has come.

use crate::scripts::PROMOTE;
use crate::{Connection, Owner, Payload, Result, keys};

const BATCH: usize = 200;

/// What [`promote_due`] has found.
#[derive(Debug, PartialEq)]
pub struct Promotion {
    /// When the next job is due, if there is one.
    pub next_due: Option<f64>,
    /// Another process moved a whole batch first. Racing it for the next would only waste work.
    pub was_beaten: bool,
}

/// Moves a batch of due jobs from each sorted set.
pub fn promote_due(connection: &mut Connection, owner: &Owner) -> Result<Promotion> {
    let (mut next, mut was_beaten) = (None, false);
    for set in [keys::RETRY, keys::SCHEDULE] {
        let now = crate::now();
        let mut first = first_due(connection, set)?;
        if first.is_some_and(|at| at <= now) {
            was_beaten |= promote(connection, owner, set, now)?;
            first = first_due(connection, set)?;
        }
        next = next.into_iter().chain(first).reduce(f64::min);
    }
    Ok(Promotion { next_due: next, was_beaten })
}

fn first_due(connection: &mut Connection, set: &str) -> Result<Option<f64>> {
    let first: Vec<(redis::Value, f64)> =
        redis::Cmd::zrange_withscores(set, 0, 0).query(connection)?;
    Ok(first.first().map(|(_, at)| *at))
}

/// Returns true if a full batch was due and none of it was left to move.
fn promote(connection: &mut Connection, owner: &Owner, set: &str, now: f64) -> Result<bool> {
    let members: Vec<Vec<u8>> =
        redis::Cmd::zrangebyscore_limit(set, "-inf", now, 0, BATCH as isize).query(connection)?;
    if members.is_empty() {
        return Ok(false);
    }
    let moved: usize = PROMOTE.run(connection, |call| {
        members.iter().fold(call.arg(owner.name()).arg(set), |call, member| {
            match Payload::parse(member.as_slice()).ok().filter(Payload::is_job) {
                Some(job) => {
                    let job = enqueued(job, now);
                    call.arg(member).arg(&*job.queue()).arg(job.as_str())
                }
                None => call.arg(member).arg("").arg(""),
            }
        })
    })?;
    Ok(moved == 0 && members.len() == BATCH)
}

/// Fills in what Sidekiq's client would.
fn enqueued(mut job: Payload, now: f64) -> Payload {
    job.remove("at");
    if job.raw("queue").is_none() {
        job.set("queue", "default");
    }
    if job.raw("jid").is_none() {
        job.set("jid", &crate::random_hex(12));
    }
    if job.raw("created_at").is_none() {
        job.set("created_at", &now);
    }
    job.set("enqueued_at", &now);
    job
}
