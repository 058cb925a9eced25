//! One capsule's claiming and settling of jobs under an owner's lease.

use std::time::Duration;

use redis::Value;

use crate::scripts::{EXCHANGE, RECONCILE};
use crate::{Connection, Error, Result};

/// Queues, and the order in which they are served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueueList {
    queues: String,
    weights: String,
}

impl QueueList {
    /// Strict without `weights`. Queues beyond the last weight get only what the others leave.
    pub fn new(queues: &[String], weights: &[u32]) -> Self {
        let json = "plain data";
        Self {
            queues: serde_json::to_string(queues).expect(json),
            weights: serde_json::to_string(weights).expect(json),
        }
    }
}

/// Names one claim of one job; no other claim by its owner ever has the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClaimId {
    text: String,
    queue_from: usize,
}

impl ClaimId {
    fn parse(bytes: Vec<u8>) -> Option<Self> {
        let text = String::from_utf8(bytes).ok()?;
        let (colon, _) = text.bytes().enumerate().filter(|(_, byte)| *byte == b':').nth(2)?;
        Some(Self { text, queue_from: colon + 1 })
    }

    /// The queue that the job came from.
    pub fn queue(&self) -> &str {
        &self.text[self.queue_from..]
    }
}

/// What becomes of a claimed job.
#[derive(Clone, Debug, PartialEq)]
pub enum Disposition {
    Done,
    Retry {
        at: f64,
        job: String,
    },
    Dead(Vec<u8>),
    /// To the front of its queue, unchanged.
    Requeue,
    /// As `Requeue`, but it counts as having killed its process.
    Blame,
}

/// How many jobs to claim.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// One for each idle thread.
    pub wanted: usize,
    /// More to keep in hand, unless blocking rules that out.
    pub prefetch: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClaimStatus {
    /// The demand was met.
    Filled,
    /// There is nothing more to claim until a key changes.
    Drained,
    /// As `Drained`, except for suspects that wait until the owner's current one has ended.
    Suspect,
    /// Redis does not know the owner and did nothing: renew, reconcile and try again.
    Unknown,
}

#[derive(Debug)]
pub struct ClaimReply {
    pub status: ClaimStatus,
    pub jobs: Vec<(ClaimId, Vec<u8>)>,
    /// Queues whose jobs are held back by a pause, a limit or a block.
    pub stalled: Vec<String>,
    /// Queues whose running jobs block others.
    pub blocking: Vec<String>,
    /// Besides the lists of the queues that are not stalled, the keys whose change may bring a job.
    pub watch: Vec<String>,
    /// When to claim again although no key has changed.
    pub retry_in: Option<Duration>,
}

/// Its calls are numbered and made one at a time. After any error, [`reconcile`](Self::reconcile).
#[derive(Debug)]
pub struct ClaimSession {
    owner: String,
    name: u64,
    threads: usize,
    calls: u64,
}

impl ClaimSession {
    /// No two sessions of an owner may ever have the same `name`.
    pub fn new(owner: &str, name: u64, threads: usize) -> Self {
        Self { owner: owner.to_owned(), name, threads, calls: 0 }
    }

    /// Settles jobs and claims others, in one atomic round trip.
    pub fn exchange<'a>(
        &mut self,
        connection: &mut Connection,
        settled: impl Iterator<Item = (&'a ClaimId, &'a Disposition)> + Clone,
        demand: Demand,
        order: &QueueList,
    ) -> Result<ClaimReply> {
        let reply = EXCHANGE.run(connection, |call| {
            self.address(call).arg(demand.wanted).arg(demand.prefetch);
            match demand == Demand::default() {
                true => call.arg("[]").arg("[]"),
                false => call.arg(&order.queues).arg(&order.weights),
            };
            let done =
                settled.clone().filter(|(_, disposition)| matches!(disposition, Disposition::Done));
            call.arg(done.clone().count());
            done.fold(&mut *call, |call, (id, _)| call.arg(&id.text));
            settled.fold(call, |call, (id, disposition)| match disposition {
                Disposition::Done => call,
                Disposition::Retry { at, job } => call.arg(&id.text).arg("retry").arg(at).arg(job),
                Disposition::Dead(job) => call.arg(&id.text).arg("dead").arg("").arg(job),
                Disposition::Requeue => call.arg(&id.text).arg("back").arg("").arg(""),
                Disposition::Blame => call.arg(&id.text).arg("blame").arg("").arg(""),
            })
        })?;
        parse_reply(reply)
            .ok_or_else(|| Error::Invalid("Redis's answer to a claim is garbled".into()))
    }

    /// Requeues the session's claims except those `held`; returns how many there were.
    pub fn reconcile<'a>(
        &mut self,
        connection: &mut Connection,
        held: impl Iterator<Item = &'a ClaimId>,
    ) -> Result<usize> {
        RECONCILE
            .run(connection, |call| held.fold(self.address(call), |call, id| call.arg(&id.text)))
    }

    fn address<'a>(&mut self, call: &'a mut redis::Cmd) -> &'a mut redis::Cmd {
        self.calls += 1;
        call.arg(&self.owner).arg(self.name).arg(self.calls).arg(self.threads)
    }
}

type Names = Vec<String>;

fn parse_reply(reply: (String, Value, Names, Names, Names, i64)) -> Option<ClaimReply> {
    let (status, Value::Array(flat), stalled, blocking, watch, retry_in) = reply else {
        return None;
    };
    let status = match status.as_str() {
        "filled" => ClaimStatus::Filled,
        "drained" => ClaimStatus::Drained,
        "suspect" => ClaimStatus::Suspect,
        "unknown" => ClaimStatus::Unknown,
        _ => return None,
    };
    let mut jobs = Vec::with_capacity(flat.len() / 2);
    let mut flat = flat.into_iter();
    while let Some(pair) = flat.next().zip(flat.next()) {
        let (Value::BulkString(id), Value::BulkString(job)) = pair else { return None };
        jobs.push((ClaimId::parse(id)?, job));
    }
    let retry_in = u64::try_from(retry_in).ok().map(Duration::from_millis);
    Some(ClaimReply { status, jobs, stalled, blocking, watch, retry_in })
}
