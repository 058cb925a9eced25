//! Everything that the parent needs to know to run a cluster, with every default filled in.
//!
//! `--dryrun`, `--check`, a real start and a rolling restart share this one description. It has no
//! `Debug`, since URLs and environments hold passwords.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use cluster_protocol::StateDir;
use cluster_protocol::control::MemoryLimit;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    /// Never empty; names are unique.
    pub groups: Vec<Group>,
    pub policy: Policy,
    pub host: Host,
    /// What to write to [`StateDir::catalog_file`].
    pub catalog_json: String,
    /// The groups depend on the queues in a private Redis that was not running: plan again once
    /// it is.
    pub provisional: bool,
    /// Doubts about the input, to be logged.
    pub warnings: Vec<String>,
}

/// How the parent reacts to what happens.
#[derive(Clone, Serialize, Deserialize)]
pub struct Policy {
    pub on_exit: OnExit,
    /// How long a worker may take to stop after TERM.
    pub timeout: Duration,
    /// How many processes beyond the planned number a rolling restart may have at once; at least 1.
    pub surge: u32,
    /// The number of the signal that starts a rolling restart instead of being forwarded.
    pub reload_signal: Option<i32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnExit {
    Stop,
    Restart,
}

/// What is set up once, at the start; a rolling restart does not change it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Host {
    /// Where children start. Symbolic links are kept, so that it leads to the newest release.
    pub directory: PathBuf,
    pub state_dir: StateDir,
    pub pidfile: Option<PathBuf>,
    pub config_file: Option<PathBuf>,
    pub log_format: cluster_logging::Format,
    /// The cluster's Redis, private or not; `None` if none is set.
    pub redis_url: Option<String>,
    /// The server to run, if any group uses the private Redis.
    pub private_redis: Option<PathBuf>,
    pub exporter: Option<Exporter>,
    pub admin: Option<Admin>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Exporter {
    pub listen: SocketAddr,
    pub health_listen: Option<SocketAddr>,
    /// The binary to spawn, or `None` to fork.
    pub program: Option<PathBuf>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Admin {
    pub listen: SocketAddr,
    pub program: PathBuf,
}

/// Workers that are started alike.
#[derive(Clone, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    pub kind: WorkerKind,
    /// Each name once, in the order given to the worker.
    pub queues: Vec<String>,
    pub processes: u32,
    pub concurrency: u32,
    /// The program and its arguments; only `{worker_id}` is still to be replaced.
    pub command: Vec<String>,
    /// Added to the parent's environment. The parent adds what depends on the process or on the
    /// [`Host`]: the worker id, `CLUSTER_QUEUES`, the role, paths, sockets and the Ruby launcher.
    pub env: BTreeMap<String, String>,
    /// Set when the workers are forked. Groups with equal molds share one process.
    pub mold: Option<Mold>,
    pub ready: Ready,
    /// The number of the signal that makes a worker stop fetching.
    pub quiet_signal: Option<i32>,
    pub boot_timeout: Duration,
    /// How long a worker that has been reporting may be silent; `None` for ever.
    pub hang_timeout: Option<Duration>,
    /// How long a replaced worker may finish its jobs, quiet, before it gets TERM.
    pub drain_timeout: Duration,
    pub watchdog: Watchdog,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WorkerKind {
    Sidekiq,
    Builtin,
    Command,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ready {
    /// As soon as the process exists.
    Started,
    /// When it sends `READY=1`.
    Notify,
}

/// A process that loads the app once and forks workers.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mold {
    pub command: Vec<String>,
    pub env: BTreeMap<String, String>,
}

/// When a worker is recycled.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Watchdog {
    /// `None` leaves memory unwatched.
    pub limit: Option<MemoryLimit>,
    /// Whether the worker's subprocesses count towards the limit.
    pub subprocesses: bool,
    pub grace_time: Duration,
    /// Above zero.
    pub check_interval: Duration,
    pub shutdown_wait: Duration,
    /// Check after jobs too, and never forgive a worker that was once over the soft limit.
    pub legacy: bool,
    pub max_age: Option<Duration>,
}

impl Group {
    /// The command line of one of the group's workers.
    pub fn command_for(&self, worker_id: u32) -> Vec<String> {
        let worker_id = worker_id.to_string();
        self.command.iter().map(|word| word.replace("{worker_id}", &worker_id)).collect()
    }
}
