//! A lane: one pool of threads claiming and settling jobs under an owner's lease.

use redis::Value;

use crate::scripts::{EXCHANGE, RECONCILE};
use crate::{Connection, Error, Result};

/// Queues, and the order in which they are served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    queues: String,
    weights: String,
}

impl Order {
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
pub enum Fate {
    Done,
    Retry {
        at: f64,
        job: String,
    },
    Dead(Vec<u8>),
    /// To the front of its queue, unchanged.
    Back,
    /// As `Back`, but it counts as having killed its process.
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
pub enum Supply {
    /// The demand was met.
    Filled,
    /// There is nothing more to claim until a key changes.
    Drained,
    /// As `Drained`, but for suspects that wait until the owner's current one has ended.
    Suspect,
    /// Redis does not know the owner and did nothing: beat, reconcile and try again.
    Unknown,
}

#[derive(Debug)]
pub struct Delivery {
    pub supply: Supply,
    pub jobs: Vec<(ClaimId, Vec<u8>)>,
    /// Queues whose jobs are held back by a pause, a limit or a block.
    pub stalled: Vec<String>,
    /// Queues whose running jobs block others.
    pub blocking: Vec<String>,
}

/// Its calls are numbered and made one at a time. After any error, [`reconcile`](Self::reconcile).
#[derive(Debug)]
pub struct Lane {
    owner: String,
    name: u64,
    threads: usize,
    calls: u64,
}

impl Lane {
    /// No two lanes of an owner may ever have the same `name`.
    pub fn new(owner: &str, name: u64, threads: usize) -> Self {
        Self { owner: owner.to_owned(), name, threads, calls: 0 }
    }

    /// Settles jobs and claims others, in one atomic round trip.
    pub fn exchange<'a>(
        &mut self,
        connection: &mut Connection,
        settled: impl Iterator<Item = (&'a ClaimId, &'a Fate)> + Clone,
        demand: Demand,
        order: &Order,
    ) -> Result<Delivery> {
        let reply = EXCHANGE.run(connection, |call| {
            self.address(call).arg(demand.wanted).arg(demand.prefetch);
            match demand == Demand::default() {
                true => call.arg("[]").arg("[]"),
                false => call.arg(&order.queues).arg(&order.weights),
            };
            let done = settled.clone().filter(|(_, fate)| matches!(fate, Fate::Done));
            call.arg(done.clone().count());
            done.fold(&mut *call, |call, (id, _)| call.arg(&id.text));
            settled.fold(call, |call, (id, fate)| match fate {
                Fate::Done => call,
                Fate::Retry { at, job } => call.arg(&id.text).arg("retry").arg(at).arg(job),
                Fate::Dead(job) => call.arg(&id.text).arg("dead").arg("").arg(job),
                Fate::Back => call.arg(&id.text).arg("back").arg("").arg(""),
                Fate::Blame => call.arg(&id.text).arg("blame").arg("").arg(""),
            })
        })?;
        delivery(reply).ok_or_else(|| Error::Invalid("Redis's answer to a claim is garbled".into()))
    }

    /// Hands back the lane's claims but for those `held`; returns how many there were.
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

fn delivery(reply: (String, Value, Vec<String>, Vec<String>)) -> Option<Delivery> {
    let (status, Value::Array(flat), stalled, blocking) = reply else { return None };
    let supply = match status.as_str() {
        "filled" => Supply::Filled,
        "drained" => Supply::Drained,
        "suspect" => Supply::Suspect,
        "unknown" => Supply::Unknown,
        _ => return None,
    };
    let mut jobs = Vec::with_capacity(flat.len() / 2);
    let mut flat = flat.into_iter();
    while let Some(pair) = flat.next().zip(flat.next()) {
        let (Value::BulkString(id), Value::BulkString(job)) = pair else { return None };
        jobs.push((ClaimId::parse(id)?, job));
    }
    Some(Delivery { supply, jobs, stalled, blocking })
}
