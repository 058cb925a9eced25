//! The parent process of a cluster.
//!
//! Data flows one way: `args`, config and catalog → `planning` → a `plan` → the `state_machine`,
//! which decides → the `runtime`, which makes the system calls.
//!
//! Internal to `cluster`: the command line is stable, these types are not.

mod args;
mod cgroup;
mod plan;
mod planning;
mod ruby;
mod runtime;
mod state_machine;
mod timeouts;

use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;

pub use crate::args::Args;
use crate::runtime::{Runtime, Signals};

/// The exit status when nothing was started.
const REFUSED: u8 = 2;

/// The `cluster` command.
pub fn main() -> ExitCode {
    let args = Args::parse();
    runtime::hide_passwords();
    ExitCode::from(run(args).unwrap_or_else(|error| {
        cluster_logging::print_error(&format!("cluster: {error:#}"));
        REFUSED
    }))
}

fn run(args: Args) -> anyhow::Result<u8> {
    if planning::inspect(&args)? {
        return Ok(0);
    }
    let signals = Signals::catch().context("cannot catch signals")?;
    let plan = planning::plan(&args, planning::Purpose::Start)?;
    cluster_logging::init_without_waiting(plan.host.log_format);
    Ok(Runtime::prepare(args, plan, signals)?.run().exit_status())
}
