//! How workers run: the keys that a `[[group]]` can set, and the top level for all groups.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;

use clap::ValueEnum;
use serde::{Deserialize, Deserializer, Serialize};

use crate::declare::declare_settings;
use crate::units::Span;
use crate::values::from_scalar;
use crate::{Capsule, CommandLine, Environment, List, Memory, QueueSpec, Signal};

declare_settings! {
    /// One layer of settings: from the flags, the environment, a group or the top of the file.
    pub struct Settings {
        flags SettingsFlags {
            order: QueueOrder,
                "How a worker picks among its queues [default: as in sidekiq.yml, else weighted]",
                arg(long, help_heading = "Queues");
            concurrency: u32,
                "Threads per worker; 0 is the number of queues + 1 [default: the app's, else 0]",
                arg(short, long, value_name = "N", help_heading = "Workers");
            max_concurrency: u32,
                "Use the number of queues + 1 as threads, but at most this; 0 is no ceiling",
                default = 50,
                arg(short, long, value_name = "N", help_heading = "Workers");
            min_concurrency: u32,
                "Use the number of queues + 1 as threads, but at least this",
                default = 0,
                arg(long, value_name = "N", help_heading = "Workers");
            processes: Processes,
                "Workers per group, as SIDEKIQ_COUNT; auto is one for each usable CPU",
                default = 1,
                arg(long, value_name = "N|auto", help_heading = "Workers");
            environment: String,
                "The app's environment, if not that of APP_ENV, RAILS_ENV or RACK_ENV",
                default = "development",
                arg(short, long, alias = "env", value_name = "ENV", help_heading = "Workers");
            require: PathBuf,
                "The Rails directory or Ruby file for Sidekiq to load",
                default = ".",
                arg(short, long, value_name = "PATH", help_heading = "Workers");
            worker: Worker,
                "What runs the jobs [default: sidekiq with -r or in a Ruby app, else builtin]",
                arg(long, help_heading = "Workers");
            start: Start,
                "Start each worker afresh, or load the app once and fork it",
                default = "spawn",
                arg(long, help_heading = "Workers");
            reliable_fetch: bool,
                "Make Sidekiq fetch so that a crash loses no job, and obey limits and pauses",
                default = false,
                arg(long, num_args = 0, default_missing_value = "true", help_heading = "Workers");
            job_timeout: Span,
                "End a job that runs for longer, by replacing its process; 0 is never",
                arg(long, value_name = "TIME", help_heading = "Workers");
            redis_url: String,
                "The Redis to use, or private to run one; put a password in REDIS_URL instead \
                 [default: REDIS_URL, or private for the built-in worker]",
                arg(long, value_name = "URL|private", help_heading = "Workers");
        }
        keys {
            command: CommandLine, "Any program, as after `--`";
            sidekiq_config: PathBuf, "Sidekiq's own `-C`";
            dynamic: bool, "Also serve queues that appear in Redis later";
            exclude: QueueSpec, "Queues not to serve, now or later";
            capsule: Vec<Capsule>, "More pools of threads for a Rust worker";
            capsules: List, "Which of a Sidekiq app's capsules to run; all of them if unset";
            ready: Ready, "When a plain command counts as ready";
            bundler_groups: List, "Gems to load beyond those that the app requires";
            require_files: List, "Files to load with the app";
            quiet_signal: Signal, "Makes a worker stop fetching";
            boot_timeout: Span, "A worker that is not ready by then has failed", default = "5m";
            hang_timeout: Span, "A worker that stops reporting for so long is hung; 0 is never";
            drain_timeout: Span, "How long a replaced worker may finish its jobs before TERM";
            max_age: Span, "Recycle a worker after so long";
        }
        tables {
            env: Environment;
            memory: Memory;
        }
    }
}

impl Settings {
    /// These settings and their tables, with the gaps filled from `fallback`.
    #[must_use]
    pub fn or(mut self, fallback: &Self) -> Self {
        let mut fallback = fallback.clone();
        // Both say what to run, so they come from the same layer.
        if self.worker.is_some() || self.command.is_some() {
            (fallback.worker, fallback.command) = (None, None);
        }
        self.env = Environment(fallback.env.0.clone().into_iter().chain(self.env.0).collect());
        self.memory = self.memory.fill_from(&fallback.memory);
        self.fill_from(&fallback)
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
