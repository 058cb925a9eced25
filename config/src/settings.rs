//! How workers run: the keys that a `[[group]]` can set, and the top level for all groups.

use std::path::PathBuf;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::declare::declare_settings;
use crate::units::Span;
use crate::{Capsule, CommandLine, Environment, List, Memory, Processes, QueueSpec, Signal};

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
                "Workers per group, as SIDEKIQ_COUNT; auto is one for each usable CPU, and a \
                 range such as 0..8 follows the load",
                default = 1,
                arg(long, value_name = "N|auto|MIN..MAX", help_heading = "Workers");
            latency: Span,
                "How long a job may wait in a group with a range [default: by the queue's name, \
                 else 10s if its urgency is high, else 60s]",
                arg(long, value_name = "TIME", help_heading = "Workers");
            scale_down_after: Span,
                "How long a group with a range keeps workers that it no longer needs",
                default = "5m",
                arg(long, value_name = "TIME", help_heading = "Workers");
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
