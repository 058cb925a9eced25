//! `[memory]` and `[group.memory]`: the watchdog.

use cluster_protocol::control::Measure;
use serde::Deserialize;

use crate::units::{Size, Span};

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Memory {
    /// A worker above it for longer than the grace time is recycled; 0 is off.
    pub soft_limit: Option<Size>,
    /// A worker above it is recycled at once; 0 is off.
    pub hard_limit: Option<Size>,
    pub measure: Option<Measure>,
    pub subprocesses: Option<bool>,
    pub grace_time: Option<Span>,
    pub check_interval: Option<Span>,
    pub shutdown_wait: Option<Span>,
    pub legacy: Option<bool>,
}

impl Memory {
    /// These settings, with the gaps filled from `fallback`.
    pub fn or(self, fallback: Self) -> Self {
        Self {
            soft_limit: self.soft_limit.or(fallback.soft_limit),
            hard_limit: self.hard_limit.or(fallback.hard_limit),
            measure: self.measure.or(fallback.measure),
            subprocesses: self.subprocesses.or(fallback.subprocesses),
            grace_time: self.grace_time.or(fallback.grace_time),
            check_interval: self.check_interval.or(fallback.check_interval),
            shutdown_wait: self.shutdown_wait.or(fallback.shutdown_wait),
            legacy: self.legacy.or(fallback.legacy),
        }
    }
}
