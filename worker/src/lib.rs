//! Write and run Sidekiq-compatible jobs in Rust, and lose none in a crash.
//!
//! A whole worker:
//!
//! ```no_run
//! use cluster_worker::{Context, Job, Outcome};
//!
//! struct Greet;
//!
//! impl Job for Greet {
//!     const CLASS: &str = "Greet";
//!     type Args = (String,);
//!
//!     fn perform(&self, (name,): Self::Args, _: &Context) -> Outcome {
//!         println!("Hello, {name}");
//!         Ok(())
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     cluster_worker::main(|worker| Ok(worker.job(Greet)))
//! }
//! ```
//!
//! It takes Sidekiq's flags, obeys its signals, and runs alone or under `cluster`. Jobs come from
//! Ruby (`Greet.perform_async("Ann")`) or from a [`Client`]. To run jobs inside another program,
//! see [`Worker`]; to test them, [`testing`].
//!
//! A job runs **at least once**: after a crash it runs again, so make it safe to repeat.
//!
//! # Calling async code
//!
//! Jobs run on plain threads, so they may block on any executor. With [`main`], create a runtime
//! at its first use, since its threads would not survive `cluster --start fork`.
//!
//! ```
//! use std::sync::LazyLock;
//! use cluster_worker::{Options, Worker, testing::Harness};
//! use tokio::runtime::Runtime;
//!
//! static TOKIO: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
//!
//! let worker = Worker::builder().handler("Fetch", Options::new(), |_job| {
//!     TOKIO.block_on(async {
//!         tokio::spawn(async { /* a request, say */ }).await?;
//!         Ok(())
//!     })
//! });
//! # let harness = Harness::new(worker);
//! # harness.client().prepare_class("Fetch").push(()).unwrap();
//! # assert_eq!(harness.drain().unwrap(), 1);
//! ```

#![warn(missing_docs)]

mod app;
mod builder;
mod builtin;
mod capsule;
mod class;
mod client;
mod config_file;
mod context;
mod entry;
mod error;
mod failure;
mod flags;
mod job;
mod mold;
mod payload;
mod queue;
mod redis;
mod report;
mod retry;
mod runtime;
mod supervised;
mod sys;
pub mod testing;
mod time_limit;
mod worker;

pub use crate::app::Next;
pub use crate::builder::Builder;
#[doc(hidden)]
pub use crate::builtin::builtin_main;
pub use crate::capsule::Capsule;
pub use crate::class::{Class, ClassStatus};
pub use crate::client::{Client, Enqueue};
pub use crate::context::Context;
pub use crate::entry::main;
pub use crate::error::Error;
pub use crate::failure::{Failure, Outcome};
#[doc(hidden)]
pub use crate::flags::Flags;
pub use crate::job::{Job, Options};
pub use crate::payload::Payload;
pub use crate::queue::{Queue, QueueStatus};
pub use crate::redis::{Redis, Reply};
pub use crate::worker::Worker;
