//! How workers run: the keys that a `[[group]]` can set, and the top level for all groups.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;

use clap::ValueEnum;
use serde::{Deserialize, Deserializer, Serialize};

use crate::units::Span;
use crate::values::from_scalar;
use crate::{Capsule, CommandLine, Environment, List, Memory, QueueSpec, Signal};

/// One layer of settings: from the flags, the environment, a group or the top of the file.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub worker: Option<Worker>,
    pub command: Option<CommandLine>,
    pub env: Environment,
    pub environment: Option<String>,
    pub require: Option<PathBuf>,
    /// Sidekiq's own `-C`.
    pub sidekiq_config: Option<PathBuf>,
    pub redis_url: Option<String>,
    pub processes: Option<Processes>,
    /// 0 leaves the number of threads to the formula, as in sidekiq-cluster.
    pub concurrency: Option<u32>,
    pub min_concurrency: Option<u32>,
    pub max_concurrency: Option<u32>,
    pub order: Option<QueueOrder>,
    /// Also serve queues that appear in Redis later.
    pub dynamic: Option<bool>,
    /// Queues not to serve, now or later.
    pub exclude: Option<QueueSpec>,
    pub capsule: Option<Vec<Capsule>>,
    /// Which of a Sidekiq app's capsules to run; all of them if unset.
    pub capsules: Option<List>,
    pub start: Option<Start>,
    pub ready: Option<Ready>,
    pub reliable_fetch: Option<bool>,
    pub bundler_groups: Option<List>,
    pub require_files: Option<List>,
    pub quiet_signal: Option<Signal>,
    pub boot_timeout: Option<Span>,
    pub hang_timeout: Option<Span>,
    pub drain_timeout: Option<Span>,
    pub max_age: Option<Span>,
    pub memory: Memory,
}

impl Settings {
    /// These settings, with the gaps filled from `fallback`.
    pub fn or(self, fallback: &Self) -> Self {
        let fallback = fallback.clone();
        // Both say what to run, so they come from the same layer.
        let (worker, command) = match (self.worker, self.command) {
            (None, None) => (fallback.worker, fallback.command),
            own => own,
        };
        Self {
            worker,
            command,
            env: Environment(fallback.env.0.into_iter().chain(self.env.0).collect()),
            environment: self.environment.or(fallback.environment),
            require: self.require.or(fallback.require),
            sidekiq_config: self.sidekiq_config.or(fallback.sidekiq_config),
            redis_url: self.redis_url.or(fallback.redis_url),
            processes: self.processes.or(fallback.processes),
            concurrency: self.concurrency.or(fallback.concurrency),
            min_concurrency: self.min_concurrency.or(fallback.min_concurrency),
            max_concurrency: self.max_concurrency.or(fallback.max_concurrency),
            order: self.order.or(fallback.order),
            dynamic: self.dynamic.or(fallback.dynamic),
            exclude: self.exclude.or(fallback.exclude),
            capsule: self.capsule.or(fallback.capsule),
            capsules: self.capsules.or(fallback.capsules),
            start: self.start.or(fallback.start),
            ready: self.ready.or(fallback.ready),
            reliable_fetch: self.reliable_fetch.or(fallback.reliable_fetch),
            bundler_groups: self.bundler_groups.or(fallback.bundler_groups),
            require_files: self.require_files.or(fallback.require_files),
            quiet_signal: self.quiet_signal.or(fallback.quiet_signal),
            boot_timeout: self.boot_timeout.or(fallback.boot_timeout),
            hang_timeout: self.hang_timeout.or(fallback.hang_timeout),
            drain_timeout: self.drain_timeout.or(fallback.drain_timeout),
            max_age: self.max_age.or(fallback.max_age),
            memory: self.memory.or(fallback.memory),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Worker {
    Sidekiq,
    Builtin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    Spawn,
    Fork,
}

/// When a worker counts as ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ready {
    Started,
    Notify,
}

/// In which order a worker looks at its queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum QueueOrder {
    Weighted,
    Strict,
}

/// How many workers a group has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Processes {
    Count(NonZeroU32),
    /// So many for each CPU that the cluster may use: 1 for `auto`, or sidekiqswarm's fraction.
    PerCpu(f64),
}

impl Processes {
    pub const MAX: u32 = 4096;
}

impl FromStr for Processes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text.trim().parse::<NonZeroU32>(), text.trim().parse::<f64>()) {
            (Ok(count), _) if count.get() <= Self::MAX => Ok(Self::Count(count)),
            (_, Ok(share)) if 0.0 < share && share < 1.0 => Ok(Self::PerCpu(share)),
            _ if text.trim() == "auto" => Ok(Self::PerCpu(1.0)),
            _ => Err(format!("{text:?} is neither `auto` nor a number from 1 to {}", Self::MAX)),
        }
    }
}

impl<'de> Deserialize<'de> for Processes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_scalar(deserializer, "a number or \"auto\"", str::parse)
    }
}
