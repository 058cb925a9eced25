//! The private Redis: a server on a Unix socket, with its data in the state directory.

use std::convert::Infallible;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Context;
use cluster_protocol::StateDir;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;

use super::environment::PRIVATE_VARIABLES;
use super::sys::SpawnOptions;
use crate::plan::Host;

const PIDFILE: &str = "redis.pid";
/// Beyond the timeout: by then the guard of a killed parent has stopped the old server.
const PREDECESSOR_MARGIN: Duration = Duration::from_secs(6);

/// Starts the server. It gets no parent-death signal: the guard stops it after the workers.
pub(super) fn fork(host: &Host, timeout: Duration) -> anyhow::Result<i32> {
    let program = host.private_redis.as_deref().context("no private Redis is planned")?;
    let data = host.state_dir.path().join("redis");
    tracing::info!(log = %data.join("redis.log").display(), "using a private Redis");
    Ok(SpawnOptions::default().fork(|| {
        let Err(error) = become_server(program, &host.state_dir, &data, timeout);
        tracing::error!(error = format!("{error:#}"), "cannot start the private Redis");
        false
    })?)
}

fn become_server(
    program: &Path,
    state_dir: &StateDir,
    data: &Path,
    timeout: Duration,
) -> anyhow::Result<Infallible> {
    DirBuilder::new().recursive(true).mode(0o700).create(data)?;
    // The server inherits this lock: two on the same files would corrupt them.
    let lock = lock(data, timeout + PREDECESSOR_MARGIN)?;
    fcntl(&lock, FcntlArg::F_SETFD(FdFlag::empty()))?;

    let mut server = Command::new(program);
    server.current_dir(data).args(["--port", "0", "--unixsocketperm", "700", "--unixsocket"]);
    server.arg(state_dir.socket(StateDir::REDIS_SOCKET)?);
    server.args(["--appendonly", "yes", "--appendfsync", "everysec", "--save", ""]);
    server.args(["--pidfile", PIDFILE, "--logfile", "redis.log", "--loglevel", "warning"]);
    for name in PRIVATE_VARIABLES {
        server.env_remove(name);
    }
    Err(server.exec()).with_context(|| format!("cannot run {}", program.display()))
}

fn lock(data: &Path, patience: Duration) -> anyhow::Result<File> {
    let lock = File::open(data)?;
    if lock.try_lock().is_ok() {
        return Ok(lock);
    }
    tracing::warn!("waiting for the private Redis of an earlier run to stop");
    let deadline = Instant::now() + patience;
    while Instant::now() < deadline {
        if lock.try_lock().is_ok() {
            return Ok(lock);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    // Its guard must have been killed too.
    let _ =
        kill(predecessor(data).context("another process holds its directory")?, Signal::SIGTERM);
    lock.lock()?;
    Ok(lock)
}

fn predecessor(data: &Path) -> Option<Pid> {
    let pid = fs::read_to_string(data.join(PIDFILE)).ok()?.trim().parse().ok()?;
    let directory = procfs::process::Process::new(pid).ok()?.cwd().ok()?;
    (directory == data.canonicalize().ok()?).then(|| Pid::from_raw(pid))
}

/// Returns once the process `server`, and not its predecessor, has loaded its data.
pub(super) fn wait_until_ready(state_dir: &StateDir, server: i32) -> bool {
    let socket = state_dir.socket_path(StateDir::REDIS_SOCKET);
    let url = state_dir.private_redis_url();
    let listener =
        || getsockopt(&UnixStream::connect(&socket).ok()?, sockopt::PeerCredentials).ok();
    // By session, since `redis-server` may be a script that starts the real one.
    let is_ours =
        |pid: i32| nix::unistd::getsid(Some(Pid::from_raw(pid))) == Ok(Pid::from_raw(server));
    let mut pause = Duration::from_millis(2);
    while !(listener().is_some_and(|peer| is_ours(peer.pid())) && cluster_store::ping(&url).is_ok())
    {
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
    true
}
