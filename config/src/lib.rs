//! `cluster.toml`, the queue catalog, and the queue groups that select from it.
//!
//! Internal to `cluster`: the files in `docs/configuration.md` are stable, these types are not.
//! Types that can hold a password have no `Debug`.

pub mod admin;
mod catalog;
mod declare;
mod error;
mod file;
mod group;
mod job;
mod memory;
mod metrics;
mod processes;
mod queue_spec;
mod reader;
mod rules;
mod settings;
mod sidekiq_file;
pub mod text;
pub mod units;
mod values;
mod yaml;

pub use crate::catalog::{Blocking, Catalog, MAX_QUEUE_NAME_BYTES, Queue, check_queue_name};
pub use crate::error::Error;
pub use crate::file::{Config, ConfigFlags, OnExit};
pub use crate::group::{Capsule, Group};
pub use crate::job::{Job, Retry};
pub use crate::memory::Memory;
pub use crate::metrics::{Listen, Metrics, MetricsFlags};
pub use crate::processes::Processes;
pub use crate::queue_spec::{QueueSpec, Selection};
pub use crate::rules::{Jobs, Route};
pub use crate::settings::{QueueOrder, Ready, Settings, SettingsFlags, Start, Worker};
pub use crate::sidekiq_file::{ListedQueue, SidekiqCapsule, SidekiqFile};
pub use crate::values::{CommandLine, Environment, List, Signal};
