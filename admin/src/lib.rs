//! `cluster-admin`: the API, the dashboard, sign-in and authorization.
//!
//! Internal to `cluster`: the routes in `docs/api.md` are stable, these types are not.
//!
//! One thread runs the connections. Handlers are plain blocking functions on a bounded pool, since
//! the store is synchronous. Every decision about a queue goes through one type, `Viewer`.
//!
//! The modules form layers, and each imports only from the layers below it:
//!
//! | Layer | Modules |
//! |---|---|
//! | Running | `start`, over `server` |
//! | Routes | `api`, over `state` |
//! | Work in the background | `live`, `tasks`, `error_survey` |
//! | Who may do what | `viewer`, over `auth` and `policy` |
//! | Data | `redis`, over `events`; `live_config` |
//! | Plumbing | `blocking_pool`, over `http`; `tls`, over `reloading` |
//! | Helpers | `audit`, `sync`, `sys`, `text` |

mod api;
mod audit;
mod auth;
mod blocking_pool;
mod error_survey;
mod events;
mod http;
mod live;
mod live_config;
mod policy;
mod redis;
mod reloading;
mod server;
mod start;
mod state;
mod sync;
mod sys;
mod tasks;
mod text;
mod tls;
mod viewer;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use cluster_config::Listen;

/// Serve the API and the dashboard of a cluster, or of any Redis that Sidekiq uses
#[derive(Parser)]
#[command(name = "cluster-admin", version, args_conflicts_with_subcommands = true)]
pub struct Args {
    /// The config file [default: ./cluster.toml if present]
    #[arg(short = 'C', long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address to listen on [default: `listen` in [admin], else 127.0.0.1:8083]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Listen>,
    /// The Redis to show [default: the cluster's, unless REDIS_URL names another]
    #[arg(long, value_name = "URL")]
    redis_url: Option<String>,
    /// Where tokens and the audit log are kept [default: found as `cluster` finds it]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// A catalog of queues, besides the config's (repeatable)
    #[arg(long, value_name = "FILE")]
    catalog: Vec<PathBuf>,
    /// How to log [default: text on a terminal, else json]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<cluster_logging::Format>,
    #[command(subcommand)]
    tool: Option<Tool>,
}

#[derive(Subcommand)]
enum Tool {
    /// Read a password from the terminal or stdin, and print its `password_hash`
    HashPassword,
    /// Print the API's OpenAPI description
    Openapi,
}

/// Exits 0 after a requested stop, and 2 if it could not start.
pub fn main() -> ExitCode {
    let args = Args::parse();
    let print = |text: String| Ok(writeln!(io::stdout(), "{text}")?);
    let outcome = match args.tool {
        Some(Tool::HashPassword) => auth::password::hash_from_stdin().and_then(print),
        Some(Tool::Openapi) => print(format!("{:#}", api::description())),
        None => start::serve(&args),
    };
    outcome.map_or_else(
        |error| {
            cluster_logging::print_error(&format!("cluster-admin: {error:#}"));
            ExitCode::from(2)
        },
        |()| ExitCode::SUCCESS,
    )
}
