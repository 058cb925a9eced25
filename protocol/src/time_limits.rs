//! The time limits that the config gives a worker's jobs, as [`env::TIME_LIMITS`](crate::env) has them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// In seconds, with 0 for none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TimeLimits {
    /// By class. These win over what a class or a job says itself.
    pub classes: BTreeMap<String, f64>,
    /// For a job that has no other.
    pub default: f64,
}
