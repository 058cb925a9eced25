//! Metrics of everything that shares the Redis: the same from every host.

use std::collections::BTreeMap;
use std::io;

use cluster_protocol::job_metrics::{MAX_NAME_BYTES, OTHER};
use cluster_store::inspect::{self, Capacity, Queue, Serving, Stats};
use cluster_store::{Connection, Result};

use crate::catalog::Attributes;
use crate::class_metrics::ClassMetrics;
use crate::exposition::{Exposition, Labels, single};

/// How many queues get series of their own, besides the catalog's.
const MAX_UNLISTED_QUEUES: usize = 2000;

#[derive(Default)]
pub(crate) struct RedisMetrics {
    stats: Stats,
    capacity: Capacity,
    queues: BTreeMap<String, Row>,
    unlisted_queues: usize,
    folded_queues: usize,
    classes: ClassMetrics,
}

#[derive(Default)]
struct Row {
    size: f64,
    latency: f64,
    longest_run: f64,
    busy: f64,
    held: f64,
    paused: bool,
    blocking: bool,
    limit: Option<u64>,
    process_limit: Option<u64>,
    capacity: Capacity,
}

impl RedisMetrics {
    pub(crate) fn read(connection: &mut Connection, attributes: &Attributes) -> Result<Self> {
        let queues = attributes.queues().map(|name| (name.clone(), Row::default())).collect();
        let mut metrics = Self { stats: inspect::stats(connection)?, queues, ..Self::default() };
        metrics.read_processes(connection)?;
        metrics.read_queues(connection)?;
        metrics.classes = ClassMetrics::read(connection)?;
        Ok(metrics)
    }

    fn read_processes(&mut self, connection: &mut Connection) -> Result<()> {
        let row_name = |queue: &str| if self.update(queue, |_| {}) { queue } else { OTHER }.into();
        let serving = Serving::read_as(connection, row_name)?;
        self.capacity = serving.total;
        for (name, capacity) in serving.by_queue {
            self.queues.entry(name).or_default().capacity = capacity;
        }
        let now = cluster_store::now();
        inspect::running_jobs(connection, &serving.busy_processes, |job| {
            let note = |row: &mut Row| row.longest_run = row.longest_run.max(now - job.run_at);
            if !self.update(&job.queue, note) {
                note(self.folded());
            }
        })
    }

    fn read_queues(&mut self, connection: &mut Connection) -> Result<()> {
        let mut names = cluster_store::queue_names(connection)?;
        names.extend(self.queues.keys().filter(|name| *name != OTHER).cloned());
        names.sort_unstable();
        names.dedup();
        for queue in inspect::queues(connection, &names)? {
            if !self.update(&queue.name, |row| row.describe(&queue)) {
                self.folded_queues += 1;
                self.folded().add_backlog(&queue);
            }
        }
        Ok(())
    }

    /// Returns whether the queue has a row of its own, which it gets while there is room.
    fn update(&mut self, queue: &str, change: impl FnOnce(&mut Row)) -> bool {
        if let Some(row) = self.queues.get_mut(queue) {
            change(row);
        } else if self.unlisted_queues < MAX_UNLISTED_QUEUES && queue.len() <= MAX_NAME_BYTES {
            self.unlisted_queues += 1;
            change(self.queues.entry(queue.to_owned()).or_default());
        } else {
            return false;
        }
        true
    }

    fn folded(&mut self) -> &mut Row {
        self.queues.entry(OTHER.to_owned()).or_default()
    }

    pub(crate) fn write(
        &self,
        out: &mut Exposition<'_>,
        attributes: &Attributes,
    ) -> io::Result<()> {
        let Stats { processed, failed, scheduled, retry, dead } = self.stats;
        for (name, help, count) in [
            ("sidekiq_processed_jobs_total", "Runs that ended, failed ones included.", processed),
            ("sidekiq_failed_jobs_total", "Runs that failed.", failed),
        ] {
            out.counter(name, help, single(count as f64))?;
        }
        let enqueued = self.queues.values().fold(0.0, |sum, row| sum + row.size);
        for (name, help, value) in [
            ("sidekiq_processes", "Worker processes on all hosts.", self.capacity.processes as f64),
            ("sidekiq_workers", "Their threads.", self.capacity.threads as f64),
            (
                "sidekiq_busy_workers",
                "Threads that are running a job.",
                self.capacity.busy_threads as f64,
            ),
            ("sidekiq_enqueued_jobs", "Jobs on all queues.", enqueued),
            ("sidekiq_scheduled_jobs", "Jobs that wait for their time.", scheduled as f64),
            ("sidekiq_retry_jobs", "Jobs that wait for a retry.", retry as f64),
            ("sidekiq_dead_jobs", "Jobs that were given up on.", dead as f64),
            ("cluster_folded_queues", "Queues reported as (other).", self.folded_queues as f64),
        ] {
            out.gauge(name, help, single(value))?;
        }
        self.classes.write(out)?;
        self.write_queues(out, attributes)
    }

    fn write_queues(&self, out: &mut Exposition<'_>, attributes: &Attributes) -> io::Result<()> {
        let names: Vec<Labels> = self.queues.keys().map(|name| Labels::one("name", name)).collect();
        for (name, help, value) in QUEUE_GAUGES {
            let rows = names.iter().zip(self.queues.values());
            out.gauge(name, help, rows.filter_map(|(labels, row)| Some((labels, value(row)?))))?;
        }
        let info = names.into_iter().zip(self.queues.keys());
        let info = info.map(|(labels, queue)| (labels.join(&attributes.of_queue(queue)), 1.0));
        out.gauge("cluster_queue_info", "What the catalog says about the queue.", info)
    }
}

impl Row {
    fn describe(&mut self, queue: &Queue) {
        self.add_backlog(queue);
        (self.paused, self.blocking) = (queue.paused, queue.blocking.is_some());
        (self.limit, self.process_limit) = (queue.limit, queue.process_limit);
    }

    fn add_backlog(&mut self, queue: &Queue) {
        self.size += queue.size as f64;
        self.held += queue.held as f64;
        self.busy += queue.busy as f64;
        self.latency = self.latency.max(queue.latency);
    }
}

/// A name, its help, and its value where it has one.
type QueueGauge = (&'static str, &'static str, fn(&Row) -> Option<f64>);

const QUEUE_GAUGES: [QueueGauge; 13] = [
    ("sidekiq_queue_enqueued_jobs", "Jobs on the queue.", |row| Some(row.size)),
    ("sidekiq_queue_latency_seconds", "Wait of its oldest job.", |row| Some(row.latency)),
    ("sidekiq_queue_max_processing_time_seconds", "Age of its longest run.", |row| {
        Some(row.longest_run)
    }),
    ("sidekiq_queue_processes", "Processes that serve it.", |row| {
        Some(row.capacity.processes as f64)
    }),
    ("sidekiq_queue_workers", "Their threads.", |row| Some(row.capacity.threads as f64)),
    ("sidekiq_queue_busy_workers", "Their threads that are busy, on any queue.", |row| {
        Some(row.capacity.busy_threads as f64)
    }),
    ("cluster_queue_fetching_processes", "Processes that serve it and are not quiet.", |row| {
        Some(row.capacity.fetching as f64)
    }),
    ("cluster_queue_busy", "Its running jobs that count against a limit.", |row| Some(row.busy)),
    ("cluster_queue_held_jobs", "Its jobs that a rule has set aside.", |row| Some(row.held)),
    ("cluster_queue_paused", "1 if it is paused.", |row| Some(row.paused.into())),
    ("cluster_queue_blocking", "1 if it blocks lower queues.", |row| Some(row.blocking.into())),
    ("cluster_queue_limit", "Most of its jobs that may run at once.", |row| {
        Some(row.limit? as f64)
    }),
    ("cluster_queue_process_limit", "The same for each process.", |row| {
        Some(row.process_limit? as f64)
    }),
];
