//! `pause`, `unpause`, `limit`, `rate`, `block` and `unblock` for queues.

use std::fmt;
use std::time::Duration;

use anyhow::{Context as _, ensure};
use cluster_store::Connection;
use cluster_store::limits::{self, Setting};
use cluster_store::rules::{Kind, Rate, Rule};
use serde_json::json;

use super::warnings;
use crate::context::Context;
use crate::output;
use crate::servers::ServerQueues;
use crate::wish::Wish;

const PAUSES_AT_ONCE: usize = 500;

pub(super) enum Change {
    Pause(Option<Duration>),
    Unpause,
    Limit(Wish<u32>),
    ProcessLimit(Wish<u32>),
    Rate(Wish<Rate>),
    Block(Vec<String>),
    Unblock,
    ResetBlock,
}

pub(super) fn apply(
    context: &Context,
    servers: Vec<ServerQueues<'_>>,
    queues: &[String],
    change: &Change,
) -> anyhow::Result<()> {
    ensure!(!matches!(change, Change::Pause(Some(Duration::ZERO))), "--for must be above 0");
    // All changes come before any output, so that a closed stdout cannot leave some undone.
    let (mut done, all) = (0, servers.iter().map(|server| server.queues.len()).sum::<usize>());
    for ServerQueues { connection, serving, queues, .. } in servers {
        let names = Vec::from_iter(queues.iter().map(String::as_str));
        let is_batched = matches!(change, Change::Pause(_) | Change::Unpause);
        for batch in names.chunks(if is_batched { PAUSES_AT_ONCE } else { 1 }) {
            let progress = || format!("stopped at `{}`, after {done} of {all} queues", batch[0]);
            change.make(connection, batch).with_context(progress)?;
            done += batch.len();
        }
        if change.restricts() {
            warnings::if_ignored(serving, queues.iter());
        }
        if matches!(change, Change::Rate(Wish::Set(_))) {
            warnings::if_rate_ignored(connection, queues.iter())?;
        }
        if matches!(change, Change::Block(_)) {
            warnings::if_weighted(serving, queues.iter());
        }
    }
    if context.json {
        return output::json(&json!({ "queues": queues, "message": change.to_string() }));
    }
    queues
        .iter()
        .try_for_each(|queue| output::line(&output::printable(&format!("{queue}: {change}"))))
}

fn warn_of_pro(queue: &str) {
    output::warning(&format!(
        "Sidekiq Pro's running processes keep `{queue}` paused until they restart"
    ));
}

impl Change {
    /// Only pauses come in batches of more than one.
    fn make(&self, redis: &mut Connection, batch: &[&str]) -> cluster_store::Result<()> {
        let queue = batch[0];
        match self {
            Self::Pause(time) => limits::pause_all(redis, batch, *time),
            Self::Unpause => limits::unpause_all(redis, batch)
                .map(|paused_by_pro| paused_by_pro.into_iter().for_each(warn_of_pro)),
            Self::Limit(Wish::Set(limit)) => limits::set_limit(redis, queue, Some(*limit)),
            Self::Limit(Wish::None) => limits::set_limit(redis, queue, None),
            Self::Limit(Wish::Configured) => limits::reset(redis, queue, Setting::Limit),
            Self::ProcessLimit(Wish::Set(each)) => {
                limits::set_process_limit(redis, queue, Some(*each))
            }
            Self::ProcessLimit(Wish::None) => limits::set_process_limit(redis, queue, None),
            Self::ProcessLimit(Wish::Configured) => {
                limits::reset(redis, queue, Setting::ProcessLimit)
            }
            Self::Rate(rate) => {
                rate.map(|it| Rule::QueueRate(*it)).apply(redis, queue, Kind::QueueRate)
            }
            Self::Block(except) => limits::block(redis, queue, except),
            Self::Unblock => limits::unblock(redis, queue),
            Self::ResetBlock => limits::reset(redis, queue, Setting::Block),
        }
    }

    fn restricts(&self) -> bool {
        match self {
            Self::Pause(_) | Self::Block(_) => true,
            Self::Limit(limit) | Self::ProcessLimit(limit) => matches!(limit, Wish::Set(_)),
            Self::Unpause | Self::Rate(_) | Self::Unblock | Self::ResetBlock => false,
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const STRICT: &str = "in workers with strict order";
        match self {
            Self::Pause(time) => f.write_str(&output::pause(true, *time)),
            Self::Unpause => write!(f, "not paused"),
            Self::Limit(limit) => write!(f, "limit {limit}"),
            Self::ProcessLimit(limit) => write!(f, "process limit {limit}"),
            Self::Rate(rate) => write!(f, "rate {rate}"),
            Self::Block(except) if except.is_empty() => write!(f, "blocks lower queues {STRICT}"),
            Self::Block(except) => {
                write!(f, "blocks lower queues, except {}, {STRICT}", except.join(","))
            }
            Self::Unblock => write!(f, "not blocking"),
            Self::ResetBlock => write!(f, "blocking as configured"),
        }
    }
}
