//! What the processes of a cluster say to each other, and where they find each other.
//!
//! Internal to `cluster`: the wire formats in `docs/protocols.md` are stable, these types are not.

pub mod control;
pub mod env;
pub mod in_force;
pub mod job_metrics;
pub mod latency;
pub mod leaks;
pub mod listener;
pub mod mold;
pub mod report;
pub mod rules;
pub mod scaling;
pub mod state_dir;
pub mod steps;
pub mod time_limits;
pub mod usage;

pub use state_dir::StateDir;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
