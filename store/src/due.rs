//! Moving scheduled and retried jobs to their queues when their time has come.

use crate::scripts::PROMOTE;
use crate::{Connection, Owner, Payload, Result, keys};

const BATCH: usize = 200;

/// Moves a batch of due jobs from each sorted set. Returns when the next one is due, if any.
pub fn promote_due(connection: &mut Connection, owner: &Owner) -> Result<Option<f64>> {
    let mut next = None;
    for set in [keys::RETRY, keys::SCHEDULE] {
        let now = crate::now();
        let mut first = first_due(connection, set)?;
        if first.is_some_and(|at| at <= now) {
            promote(connection, owner, set, now)?;
            first = first_due(connection, set)?;
        }
        next = next.into_iter().chain(first).reduce(f64::min);
    }
    Ok(next)
}

fn first_due(connection: &mut Connection, set: &str) -> Result<Option<f64>> {
    let first: Vec<(redis::Value, f64)> =
        redis::Cmd::zrange_withscores(set, 0, 0).query(connection)?;
    Ok(first.first().map(|(_, at)| *at))
}

fn promote(connection: &mut Connection, owner: &Owner, set: &str, now: f64) -> Result<()> {
    let members: Vec<Vec<u8>> =
        redis::Cmd::zrangebyscore_limit(set, "-inf", now, 0, BATCH as isize).query(connection)?;
    if members.is_empty() {
        return Ok(());
    }
    PROMOTE.run(connection, |call| {
        members.iter().fold(call.arg(owner.name()).arg(set), |call, member| {
            match Payload::parse(member.as_slice()).ok().filter(Payload::is_job) {
                Some(job) => {
                    let job = enqueued(job, now);
                    call.arg(member).arg(&*job.queue()).arg(job.as_str())
                }
                None => call.arg(member).arg("").arg(""),
            }
        })
    })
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
