//! What the parent takes hold of before anything runs, and gives back when it ends: the state
//! directory, the pidfile and the ports.

mod redis_record;

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cluster_protocol::StateDir;

use self::redis_record::RedisRecord;
use super::pidfile::Pidfile;
use super::run_dir::RunDir;
use crate::plan::{Group, Host};

/// The layout of the state directory, as recorded in its `format` file.
const FORMAT: u32 = 1;

pub(super) struct Resources {
    pub(super) run_dir: RunDir,
    pub(super) metrics_listener: Option<TcpListener>,
    pub(super) health_listener: Option<TcpListener>,
    pub(super) admin_listener: Option<TcpListener>,
    state_dir: StateDir,
    redis: RedisRecord,
    _pidfile: Option<Pidfile>,
    _state_lock: File,
}

impl Resources {
    /// Also returns the control socket. On failure, a state directory made here is removed again.
    pub(super) fn acquire(
        host: &Host,
        catalog_json: &str,
        jobs_json: &str,
    ) -> anyhow::Result<(Self, UnixListener)> {
        let path = host.state_dir.path();
        let is_new = !path.exists();
        let unusable = || {
            format!(
                "cannot use the state directory {}; choose another with --state-dir",
                path.display()
            )
        };
        ensure!(path.to_str().is_some(), "{}: its path is not UTF-8", unusable());
        host.state_dir.create().with_context(unusable)?;
        let resources = Self::reserve(host).inspect_err(|_| {
            if is_new {
                let _ = fs::remove_dir(path);
            }
        })?;
        let control =
            resources.write_state_files(catalog_json, jobs_json).with_context(unusable)?;
        Ok((resources, control))
    }

    /// Takes all that another process could be holding.
    fn reserve(host: &Host) -> anyhow::Result<Self> {
        let pidfile = host.pidfile.as_deref().map(Pidfile::acquire).transpose()?;
        let state_lock = lock(host.state_dir.path())?;
        check_format(&host.state_dir)?;
        let exporter = host.exporter.as_ref();
        let metrics = listen(exporter.map(|e| e.listen), "--metrics-listen ADDR, or off")?;
        let health = listen(exporter.and_then(|e| e.health_listen), "--health-listen")?;
        let admin = listen(host.admin.as_ref().map(|admin| admin.listen), "[admin] listen")?;
        close_to_others(host.state_dir.path());
        Ok(Self {
            run_dir: RunDir::create(&host.state_dir)
                .context("cannot write to the state directory")?,
            metrics_listener: metrics,
            health_listener: health,
            admin_listener: admin,
            state_dir: host.state_dir.clone(),
            redis: RedisRecord::new(host),
            _pidfile: pidfile,
            _state_lock: state_lock,
        })
    }

    fn write_state_files(&self, catalog_json: &str, jobs_json: &str) -> io::Result<UnixListener> {
        let state_dir = &self.state_dir;
        replace_file(&state_dir.format_file(), &format!("{FORMAT}\n"))?;
        self.publish_plan(catalog_json, jobs_json)?;
        self.redis.write()?;
        let socket = state_dir.socket(StateDir::CONTROL_SOCKET)?;
        // We hold the lock, so whoever made this socket is gone.
        let _ = fs::remove_file(&socket);
        let listener = UnixListener::bind(&socket)?;
        fs::set_permissions(&socket, Permissions::from_mode(0o600))?;
        listener.set_nonblocking(true)?;
        Ok(listener)
    }

    pub(super) fn publish_plan(&self, catalog_json: &str, jobs_json: &str) -> io::Result<()> {
        replace_file(&self.state_dir.catalog_file(), catalog_json)?;
        replace_file(&self.state_dir.jobs_file(), jobs_json)
    }

    /// Notes the queues and the Redis of each group: at the start, and for each new plan.
    pub(super) fn record_groups(&mut self, host: &Host, groups: &[Group]) -> io::Result<()> {
        self.redis.plan(host, groups)
    }

    /// Notes the Redis that a ready Sidekiq worker of `group` really uses. Returns a warning.
    pub(super) fn record_redis(&mut self, host: &Host, group: &Group, url: &str) -> Option<String> {
        self.redis.report(host, group, url)
    }
}

impl Drop for Resources {
    fn drop(&mut self) {
        self.run_dir.remove_if_settled();
        let sockets = [StateDir::CONTROL_SOCKET, StateDir::METRICS_SOCKET];
        let sockets = sockets.map(|name| self.state_dir.path().join(name));
        for path in sockets.into_iter().chain(self.state_dir.alias()) {
            let _ = fs::remove_file(path);
        }
    }
}

fn lock(dir: &Path) -> anyhow::Result<File> {
    let cannot_lock = || format!("cannot lock the state directory {}", dir.display());
    let handle = File::open(dir).with_context(cannot_lock)?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(TryLockError::WouldBlock) => bail!(
            "another cluster is already running with the state directory {}; \
             stop it, or give this one its own with --state-dir",
            dir.display()
        ),
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot_lock),
    }
}

fn check_format(state_dir: &StateDir) -> anyhow::Result<()> {
    let dir = state_dir.path();
    let recorded = fs::read_to_string(state_dir.format_file()).unwrap_or_default();
    let is_known =
        recorded.trim().is_empty() || recorded.trim().parse().is_ok_and(|n: u32| n <= FORMAT);
    ensure!(
        is_known,
        "the state directory {} has a format newer than {FORMAT}; \
         upgrade cluster, or choose another with --state-dir",
        dir.display()
    );
    Ok(())
}

/// systemd and `mkdir` make a directory that everyone can read. One that is in use for something
/// else keeps its mode; all that we put there is closed to others in any case.
fn close_to_others(dir: &Path) {
    if fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_none()) {
        let _ = fs::set_permissions(dir, Permissions::from_mode(0o700));
    }
}

fn listen(address: Option<SocketAddr>, setting: &str) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    let mut bound = TcpListener::bind(address);
    // The exporter of a parent that was just killed takes a moment to die.
    for _ in 0..10 {
        if bound.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse) {
            std::thread::sleep(Duration::from_millis(30));
            bound = TcpListener::bind(address);
        }
    }
    match bound {
        Ok(listener) => Ok(Some(listener)),
        Err(error) => bail!("cannot listen on {address}: {error}; choose another with {setting}"),
    }
}

/// Readers see the old content or the new, and only the owner is among them.
fn replace_file(path: &Path, content: &str) -> io::Result<()> {
    let unfinished = path.with_extension("new");
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    options.open(&unfinished)?.write_all(content.as_bytes())?;
    fs::rename(unfinished, path)
}
