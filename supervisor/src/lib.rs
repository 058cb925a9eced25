//! The parent process of a cluster.

mod args;
pub mod plan;
mod planning;
#[cfg_attr(not(test), allow(dead_code))]
mod ruby;

use std::process::ExitCode;

use clap::Parser;

pub use crate::args::Args;

/// The `cluster` command.
pub fn main() -> ExitCode {
    let args = Args::parse();
    match planning::inspect(&args) {
        Ok(true) => return ExitCode::SUCCESS,
        Ok(false) => match planning::plan(&args) {
            Ok(_) => eprintln!("cluster: pass --dryrun, --list-queues, --explain or --check"),
            Err(error) => eprintln!("cluster: {error:#}"),
        },
        Err(error) => eprintln!("cluster: {error:#}"),
    }
    ExitCode::from(2)
}
