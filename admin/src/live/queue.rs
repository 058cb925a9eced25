//! Queues and totals, as the API shows them.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use cluster_access::Permission::ReadQueue;
use cluster_protocol::StateDir;
use cluster_protocol::control::{self, Status};
use cluster_store::inspect::{self, BusyCounts, Serving};
use cluster_store::now;
use cluster_store::rules::Obedience;
use schemars::JsonSchema;
use serde::{Serialize, Serializer};

use super::STATUS_TIMEOUT;
use crate::http::Result;
use crate::live_config::LiveConfig;
use crate::redis::Redis;
use crate::viewer::Viewer;

#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Queue {
    pub(crate) name: String,
    /// Jobs that wait.
    pub(crate) size: u64,
    /// How long the oldest of them has waited.
    #[serde(rename = "latency_seconds")]
    #[schemars(with = "f64")]
    pub(crate) latency: Latency,
    /// Jobs that run.
    pub(crate) busy: u64,
    /// Jobs that a rule has set aside, which `size` does not count.
    pub(crate) held: u64,
    limit: Option<u64>,
    process_limit: Option<u64>,
    /// As in `100/1m`.
    rate: Option<String>,
    paused: bool,
    /// When the pause ends by itself, in seconds since the epoch.
    paused_until: Option<u64>,
    blocking: bool,
    block_except: Vec<String>,
    /// Whether a group of this host, or a process of any host that is not quiet, fetches from it.
    served: bool,
    /// Whether one of its processes ignores pauses, limits and blocks, as stock Sidekiq does, or
    /// the rate that it has.
    controls_ignored: bool,
    classification: Option<String>,
    urgency: Option<String>,
    feature_category: Option<String>,
}

/// Kept as the moment the wait began, so that a queue where nothing happens does not change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Latency(Option<f64>);

impl Latency {
    pub(crate) fn seconds(self) -> f64 {
        self.0.map_or(0.0, |since| ((now() - since).max(0.0) * 1000.0).round() / 1000.0)
    }
}

impl PartialEq for Latency {
    /// Two readings of one wait differ by the time that the reading took.
    fn eq(&self, other: &Self) -> bool {
        self.0.zip(other.0).map_or(self.0 == other.0, |(a, b)| (a - b).abs() < 0.5)
    }
}

impl Serialize for Latency {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.seconds())
    }
}

impl Queue {
    pub(crate) fn is_untouched(&self) -> bool {
        self.size + self.held == 0
            && self.rate.is_none()
            && !self.paused
            && !self.blocking
            && self.limit.or(self.process_limit).is_none()
    }

    /// Without the names of queues that the viewer may not read.
    pub(crate) fn seen_by(self: &Arc<Self>, viewer: &Viewer) -> Arc<Self> {
        if self.block_except.is_empty() {
            return Arc::clone(self);
        }
        let block_except = viewer.filter(ReadQueue, self.block_except.clone(), |name| name);
        Arc::new(Self { block_except, ..Self::clone(self) })
    }
}

/// Which queues there are, and who serves them.
#[derive(Default)]
pub(crate) struct QueueIndex {
    pub(crate) names: BTreeSet<String>,
    /// Of the cluster on this host, if one runs.
    pub(super) status: Option<Status>,
    /// The queues of this host's groups that have any workers.
    served_here: HashSet<String>,
    serving: Serving,
    busy: BusyCounts,
}

impl QueueIndex {
    pub(crate) fn read(redis: &Redis, state_dir: &StateDir, config: &LiveConfig) -> Result<Self> {
        let status = control::status(state_dir, STATUS_TIMEOUT).ok();
        let (stored, busy, serving) = redis.with(|redis| {
            let serving = Serving::read(redis)?;
            Ok((cluster_store::queue_names(redis)?, serving.busy_counts(redis)?, serving))
        })?;
        let groups = || status.iter().flat_map(|status| &status.groups);
        let declared = config.catalog.queues().iter().map(|queue| &queue.name);
        let of_groups = groups().flat_map(|group| &group.queues);
        let names = declared.chain(of_groups).chain(serving.by_queue.keys()).cloned();
        let names = names.chain(stored).collect();
        let with_workers =
            groups().filter(|it| it.processes > 0 || it.scaling.is_some_and(|it| !it.pinned));
        let served_here = with_workers.flat_map(|group| &group.queues).cloned().collect();
        Ok(Self { names, status, served_here, serving, busy })
    }

    /// The named queues, in that order.
    pub(crate) fn queues(
        &self,
        redis: &Redis,
        config: &LiveConfig,
        names: &[impl AsRef<str>],
    ) -> Result<Vec<Arc<Queue>>> {
        let stored = redis.with(|redis| inspect::queues(redis, names))?;
        let has_rates = stored.iter().any(|queue| queue.rate.is_some());
        let obedience = if has_rates { redis.with(Obedience::read)? } else { Obedience::default() };
        Ok(stored.into_iter().map(|it| Arc::new(self.describe(it, config, &obedience))).collect())
    }

    pub(crate) fn is_served(&self, queue: &str) -> bool {
        self.served_here.contains(queue) || self.serving.of(queue).fetching > 0
    }

    fn describe(
        &self,
        stored: inspect::Queue,
        config: &LiveConfig,
        obedience: &Obedience,
    ) -> Queue {
        let (name, declared) = (&stored.name, config.catalog.get(&stored.name));
        Queue {
            size: stored.size,
            latency: Latency((stored.latency > 0.0).then(|| now() - stored.latency)),
            busy: self.busy.of(&stored),
            held: stored.held,
            rate: stored.rate.map(|rate| rate.to_string()),
            limit: stored.limit,
            process_limit: stored.process_limit,
            paused: stored.paused,
            paused_until: stored.resumes_in.map(|left| (now() + left.as_secs_f64()).round() as u64),
            blocking: stored.blocking.is_some(),
            block_except: stored.blocking.unwrap_or_default(),
            served: self.is_served(name),
            controls_ignored: self.serving.ignoring_limits(name).is_some()
                || stored.rate.is_some() && obedience.is_ignored(name),
            classification: config.label(name).map(str::to_owned),
            urgency: declared.and_then(|queue| queue.urgency.clone()),
            feature_category: declared.and_then(|queue| queue.feature_category.clone()),
            name: stored.name,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Totals {
    /// Finished runs, failed ones included.
    processed: u64,
    failed: u64,
    scheduled: u64,
    retry: u64,
    dead: u64,
}

impl From<inspect::Stats> for Totals {
    fn from(inspect::Stats { processed, failed, scheduled, retry, dead }: inspect::Stats) -> Self {
        Self { processed, failed, scheduled, retry, dead }
    }
}
