//! Who serves each queue of one Redis.

use std::collections::{BTreeMap, BTreeSet};

use cluster_store::inspect::{self, Process};
use cluster_store::{Connection, limits};

use crate::output;

/// The processes on all hosts that still fetch jobs.
#[derive(Default)]
pub(crate) struct Fleet {
    /// How many serve each queue.
    servers: BTreeMap<String, usize>,
    /// The queues that some process picks by weight.
    weighted: BTreeSet<String>,
    /// Those not known to obey pauses, limits and blocks.
    strangers: Vec<Process>,
    /// How many of the strangers run sidekiq-limit_fetch, which does not say who they are.
    with_gem: usize,
}

impl Fleet {
    pub(crate) fn read(connection: &mut Connection) -> anyhow::Result<Self> {
        let limits::Obedient { identities, with_gem } = limits::obedient(connection)?;
        let mut fleet = Self { with_gem, ..Self::default() };
        inspect::for_each_process(connection, |process| {
            if process.quiet {
                return;
            }
            for queue in process.queues.iter().collect::<BTreeSet<_>>() {
                *fleet.servers.entry(queue.clone()).or_default() += 1;
            }
            fleet.weighted.extend(process.weighted_queues.iter().cloned());
            if !identities.contains(&process.identity) {
                fleet.strangers.push(process);
            }
        })?;
        Ok(fleet)
    }

    pub(crate) fn queues(&self) -> impl Iterator<Item = &str> {
        self.servers.keys().map(String::as_str)
    }

    pub(crate) fn serving(&self, queue: &str) -> usize {
        self.servers.get(queue).copied().unwrap_or(0)
    }

    /// The processes that hold no slots, so that their jobs show only in their heartbeats.
    pub(crate) fn without_slots(&self) -> Vec<&str> {
        let strangers = self.strangers.iter().filter(|_| self.with_gem == 0);
        strangers.map(|process| &*process.identity).collect()
    }

    /// Warns if one of these blocking queues has a worker in which it can block nothing.
    pub(crate) fn warn_of_weights<'a>(&self, mut blocking: impl Iterator<Item = &'a String>) {
        if let Some(queue) = blocking.find(|queue| self.weighted.contains(*queue)) {
            output::warning(&format!(
                "a worker picks `{queue}` by weight, so no queue is lower and none is blocked; \
                 run it with `cluster --order strict`"
            ));
        }
    }

    /// Warns if a process serves one of `queues` and will take no notice of its controls.
    pub(crate) fn warn_of_disobedience<'a>(&self, queues: impl Iterator<Item = &'a String>) {
        let queues: BTreeSet<&String> = queues.collect();
        let mut ignoring = self.strangers.iter().filter_map(|process| {
            Some((&process.identity, process.queues.iter().find(|own| queues.contains(own))?))
        });
        let Some((identity, queue)) = ignoring.next() else { return };
        if self.strangers.len() <= self.with_gem {
            return;
        }
        let others = match ignoring.count() {
            0 => String::new(),
            more => format!(" (and {more} more)"),
        };
        let verdict = if self.with_gem == 0 { "will" } else { "may" };
        output::warning(&format!(
            "process {identity}{others} serves `{queue}` but {verdict} not obey: stock Sidekiq \
             ignores pauses, limits and blocks; run it with `cluster --reliable-fetch`"
        ));
    }
}
