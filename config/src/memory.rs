//! `[memory]` and `[group.memory]`: the watchdog.

use cluster_protocol::control::Measure;

use crate::declare::declare_settings;
use crate::units::{Size, Span};

declare_settings! {
    #[derive(Copy, Debug)]
    pub struct Memory {
        keys {
            soft_limit: Size, "Recycle a worker that stays above it for the grace time", default = 0;
            hard_limit: Size, "Recycle a worker above it at once; for both, 0 is off", default = 0;
            measure: Measure, "What the limits go by", default = "rss";
            subprocesses: bool, "Count the worker's subprocesses too", default = false;
            grace_time: Span, "How long a worker may be above the soft limit", default = 900;
            check_interval: Span, "How often workers are measured", default = 3;
            shutdown_wait: Span, "How long a recycled worker may finish its jobs", default = 30;
            find_leaks: bool, "Estimate which Sidekiq job classes leak [default: with a limit]";
            budget: Size, "For all of the cluster's processes; 0 is none [default: the cgroup's]";
            legacy: bool, "Also check after jobs, and never cancel a recycle", default = false;
        }
    }
}
