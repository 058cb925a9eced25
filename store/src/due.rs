//! Moving scheduled and retried jobs to their queues when their time has come.

use crate::scripts::PROMOTE;
use crate::{Connection, Owner, Payload, Result, keys};

const BATCH: usize = 200;

/// Each batch wakes every worker that it has a job for, so a backlog of small jobs is moved in
/// batches up to this many times as large, within about this many bytes.
const MAX_BATCHES_AT_ONCE: usize = 10;
const MAX_BYTES_AT_ONCE: usize = 1 << 20;

/// What [`promote_due`] has found.
#[derive(Debug, PartialEq)]
pub struct Promotion {
    /// When the next job is due, if there is one.
    pub next_due: Option<f64>,
    /// Set if another process moved a whole batch first. Racing it would only waste work.
    pub left_to_others: Option<Backlog>,
}

/// The jobs that were due at some moment, and how many of them are still to be moved.
#[derive(Debug, PartialEq)]
pub struct Backlog {
    due_by: f64,
    left: usize,
}

impl Backlog {
    /// Whether it has shrunk since the last time of asking, and is still worth leaving alone.
    pub fn is_being_moved(&mut self, connection: &mut Connection) -> Result<bool> {
        let (retry, schedule): (usize, usize) = redis::pipe()
            .zcount(keys::RETRY, "-inf", self.due_by)
            .zcount(keys::SCHEDULE, "-inf", self.due_by)
            .query(connection)?;
        let before = std::mem::replace(&mut self.left, retry + schedule);
        Ok((BATCH..before).contains(&self.left))
    }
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
    let left_to_others = was_beaten.then(|| Backlog { due_by: crate::now(), left: usize::MAX });
    Ok(Promotion { next_due: next, left_to_others })
}

fn first_due(connection: &mut Connection, set: &str) -> Result<Option<f64>> {
    let first: Vec<(redis::Value, f64)> =
        redis::Cmd::zrange_withscores(set, 0, 0).query(connection)?;
    Ok(first.first().map(|(_, at)| *at))
}

/// Returns true if a full batch was due and none of it was left to move.
fn promote(connection: &mut Connection, owner: &Owner, set: &str, now: f64) -> Result<bool> {
    let members = due_members(connection, set, now)?;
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
    Ok(moved == 0 && members.len() >= BATCH)
}

fn due_members(connection: &mut Connection, set: &str, now: f64) -> Result<Vec<Vec<u8>>> {
    let mut first = |count: usize| {
        let command = redis::Cmd::zrangebyscore_limit(set, "-inf", now, 0, count as isize);
        command.query::<Vec<Vec<u8>>>(connection)
    };
    let members = first(BATCH)?;
    let bytes: usize = members.iter().map(Vec::len).sum();
    match (members.len(), (MAX_BYTES_AT_ONCE / bytes.max(1)).min(MAX_BATCHES_AT_ONCE)) {
        (BATCH, batches @ 2..) => Ok(first(BATCH * batches)?),
        _ => Ok(members),
    }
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
