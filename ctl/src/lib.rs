//! `clusterctl`: controls a running cluster and its Redis.
//!
//! Internal to `cluster`: the command line in `docs/clusterctl.md` is stable, these types are not.

mod bulk;
mod catalog;
mod classes;
mod context;
mod control;
mod enqueue;
mod held;
mod jobs;
mod memory;
mod output;
mod queues;
mod servers;
mod status;
mod token;
mod wish;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use cluster_protocol::control::Request;

use crate::context::Context;
use crate::wish::Wish;

/// Control a running cluster and its queues
#[derive(Parser)]
#[command(name = "clusterctl", version)]
pub struct Args {
    /// The cluster's state directory [default: found as `cluster` finds it]
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The Redis to use [default: the cluster's, unless REDIS_URL names another]
    #[arg(long, global = true, value_name = "URL")]
    redis_url: Option<String>,
    /// The config file [default: ./cluster.toml if present]
    #[arg(short = 'C', long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Show each worker's state, uptime, memory, busy threads and restarts
    Status(status::Args),
    /// Let the workers finish their jobs and fetch no more
    Quiet,
    /// Stop the cluster, and wait until it has stopped
    Stop,
    /// Read the config again and replace the workers without a gap
    Restart {
        /// Only this group
        group: Option<String>,
        /// Only this worker, on any host, and without reading the config: its id, or HOST:PID
        #[arg(long, value_name = "ID", conflicts_with = "group")]
        worker: Option<String>,
    },
    /// List the running jobs of all hosts, oldest first
    Jobs,
    /// Show where a running job is, or where all of a worker's are
    Trace {
        /// A jid, a worker's id, or HOST:PID
        #[arg(value_name = "JID|WORKER")]
        name: String,
    },
    /// End a running job safely, and put it in the dead set
    Cancel { jid: String },
    /// Show which job classes leak memory
    Memory,
    /// Change the number of a group's workers, or with `auto` go by the config again
    Scale {
        group: String,
        #[arg(value_name = "N|auto")]
        processes: control::Size,
    },
    /// Put a job on a queue, and print its jid
    Enqueue(enqueue::Args),
    #[command(flatten)]
    Queue(queues::Verb),
    /// Send the jobs of a class to another queue
    Route {
        /// The job class; for Active Job, the wrapped one
        #[arg(long, value_parser = classes::class_name)]
        class: String,
        /// A queue, none for no route, or default to go back to the config
        #[arg(value_name = "QUEUE|none|default", value_parser = wish::queue, required_unless_present = "to")]
        queue: Option<Wish<String>>,
        /// The queue, also if it is named none or default
        #[arg(long, value_name = "QUEUE", value_parser = wish::queue_name, conflicts_with = "queue")]
        to: Option<String>,
    },
    /// Show each job class's rules, and its running, held and waiting jobs
    Classes,
    /// List, delete or release the jobs that rules have set aside
    Held(held::Args),
    /// Retry, postpone, move, kill or delete many jobs
    Bulk(bulk::Args),
    /// Write a queue catalog from the job classes of a Ruby app
    Catalog(catalog::Args),
    /// Create, list and revoke the tokens of the API and the dashboard
    #[command(subcommand)]
    Token(token::Verb),
}

/// Exits 0 on success, 1 on failure and 2 for bad arguments.
pub fn main() -> ExitCode {
    let args = Args::parse();
    let context = Context::new(&args);
    let result = match args.verb {
        Verb::Status(args) => status::run(&context, &args),
        Verb::Enqueue(args) => enqueue::run(&context, &args),
        Verb::Queue(verb) => queues::run(&context, &verb),
        Verb::Route { class, queue, to } => {
            let wish = to.map(Wish::Set).or(queue).unwrap_or(Wish::Configured);
            classes::change(&context, &class, &classes::Change::Route(wish))
        }
        Verb::Classes => classes::list(&context),
        Verb::Held(args) => held::run(&context, &args),
        Verb::Bulk(args) => bulk::run(&context, &args),
        Verb::Catalog(args) => catalog::run(&context, &args),
        Verb::Token(verb) => token::run(&context, verb),
        Verb::Quiet => control::send(&context, &Request::Quiet),
        Verb::Stop => control::send(&context, &Request::Stop),
        Verb::Memory => memory::run(&context),
        Verb::Jobs => jobs::list(&context),
        Verb::Trace { name } => jobs::trace(&context, name.trim()),
        Verb::Cancel { jid } => jobs::cancel(&context, jid.trim()),
        Verb::Restart { worker: Some(name), .. } => jobs::restart_worker(&context, name.trim()),
        Verb::Restart { group, worker: None } => {
            control::send(&context, &Request::Restart { group })
        }
        Verb::Scale { group, processes } => {
            control::send(&context, &Request::scale(group, processes.0))
        }
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::ReaderGone>() => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "clusterctl: {:#}", context.explain_sign_in(error));
            ExitCode::FAILURE
        }
    }
}
