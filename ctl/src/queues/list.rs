//! `clusterctl queues`, and who serves each queue.

use std::collections::{BTreeMap, BTreeSet};

use cluster_store::inspect::{self, Process, Queue};
use cluster_store::{Connection, limits};
use serde_json::{Value, json};

use crate::context::Context;
use crate::output;

/// The processes on all hosts that still fetch jobs.
#[derive(Default)]
pub(super) struct Fleet {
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
    pub(super) fn read(connection: &mut Connection) -> anyhow::Result<Self> {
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

    pub(super) fn queues(&self) -> impl Iterator<Item = &str> {
        self.servers.keys().map(String::as_str)
    }

    fn serving(&self, queue: &Queue) -> usize {
        self.servers.get(&queue.name).copied().unwrap_or(0)
    }

    /// Warns if one of these blocking queues has a worker in which it can block nothing.
    pub(super) fn warn_of_weights<'a>(&self, mut blocking: impl Iterator<Item = &'a String>) {
        if let Some(queue) = blocking.find(|queue| self.weighted.contains(*queue)) {
            output::warning(&format!(
                "a worker picks `{queue}` by weight, so no queue is lower and none is blocked; \
                 run it with `cluster --order strict`"
            ));
        }
    }

    /// Warns if a process serves one of `queues` and will take no notice of its controls.
    pub(super) fn warn_of_disobedience<'a>(&self, queues: impl Iterator<Item = &'a String>) {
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

pub(super) fn show(
    context: &Context,
    connection: &mut Connection,
    fleet: &Fleet,
    mut names: Vec<String>,
) -> anyhow::Result<()> {
    names.sort_unstable();
    let mut queues = inspect::queues(connection, &names)?;
    // These hold no slots, so their jobs show only in their heartbeats.
    if fleet.with_gem == 0 {
        let strangers: Vec<&str> = fleet.strangers.iter().map(|one| &*one.identity).collect();
        inspect::running_jobs(connection, &strangers, |job| {
            if let Ok(at) = names.binary_search(&job.queue) {
                queues[at].busy += 1;
            }
        })?;
    }
    let is_steered = |queue: &&Queue| {
        queue.paused || queue.limit.or(queue.process_limit).is_some() || queue.blocking.is_some()
    };
    fleet.warn_of_disobedience(queues.iter().filter(is_steered).map(|queue| &queue.name));
    let blocking = queues.iter().filter(|queue| queue.blocking.is_some());
    fleet.warn_of_weights(blocking.map(|queue| &queue.name));
    if context.json {
        let objects = queues.iter().map(|queue| object(queue, fleet.serving(queue)));
        return output::json(&objects.collect::<Vec<_>>());
    }
    let heading = ["QUEUE", "SIZE", "LATENCY", "BUSY", "LIMIT", "PAUSED", "BLOCKING", "WORKERS"];
    output::line(&output::table(
        heading,
        queues.iter().map(|queue| row(queue, fleet.serving(queue))),
    ))
}

fn object(queue: &Queue, workers: usize) -> Value {
    json!({
        "name": queue.name,
        "size": queue.size,
        "latency_seconds": queue.latency,
        "busy": queue.busy,
        "limit": queue.limit,
        "process_limit": queue.process_limit,
        "paused": queue.paused,
        "resumes_in_seconds": queue.resumes_in.map(|left| left.as_secs_f64()),
        "blocking": queue.blocking.is_some(),
        "blocking_except": queue.blocking.as_deref().unwrap_or_default(),
        "workers": workers,
        "no_worker": workers == 0 && queue.size > 0,
    })
}

fn row(queue: &Queue, workers: usize) -> [String; 8] {
    let limit = match (queue.limit, queue.process_limit) {
        (None, None) => "-".to_owned(),
        (Some(all), None) => all.to_string(),
        (None, Some(each)) => format!("{each}/process"),
        (Some(all), Some(each)) => format!("{all}, {each}/process"),
    };
    let paused = match (queue.paused, queue.resumes_in) {
        (false, _) => "-".to_owned(),
        (true, None) => "paused".to_owned(),
        (true, Some(left)) => format!("paused for {}", output::duration(left.as_secs_f64().ceil())),
    };
    let blocking = match queue.blocking.as_deref() {
        None => "-".to_owned(),
        Some([]) => "blocking".to_owned(),
        Some(exempt) => format!("except {}", exempt.join(",")),
    };
    let workers = match (workers, queue.size) {
        (0, 1..) => "0  <- jobs but no worker".to_owned(),
        _ => workers.to_string(),
    };
    let (size, busy) = (queue.size.to_string(), queue.busy.to_string());
    let latency = output::duration(queue.latency);
    [queue.name.clone(), size, latency, busy, limit, paused, blocking, workers]
}
