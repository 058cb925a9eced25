//! The part of the state directory that belongs to one run of the parent: its children's notify
//! sockets and reports, and the Ruby launcher. Each run has its own, since the workers of a parent
//! that was killed may still be draining when the next one starts.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use cluster_protocol::StateDir;
use cluster_protocol::in_force::InForce;
use cluster_protocol::report::{self, Report};

use crate::plan::Launcher;
use crate::state_machine::{Activity, ChildId, Marker};

const PREFIX: &str = "run-";
const REPORT: &str = "report";

pub(super) struct RunDir {
    state_dir: StateDir,
    name: String,
}

impl RunDir {
    pub(super) fn create(state_dir: &StateDir) -> io::Result<Self> {
        let unique = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u32;
        let run_dir = Self { state_dir: state_dir.clone(), name: format!("{PREFIX}{unique:08x}") };
        DirBuilder::new().mode(0o700).create(run_dir.path())?;
        Ok(run_dir)
    }

    /// The directories of the runs that did not end cleanly.
    pub(super) fn earlier_runs(&self) -> Vec<Self> {
        let is_run = |name: &String| {
            let suffix = name.strip_prefix(PREFIX).filter(|suffix| suffix.len() == 8);
            suffix.is_some_and(|suffix| suffix.bytes().all(|byte| byte.is_ascii_hexdigit()))
        };
        entries(self.state_dir.path())
            .filter_map(|path| Some(path.file_name()?.to_str()?.to_owned()))
            .filter(|name| is_run(name) && *name != self.name)
            .map(|name| Self { state_dir: self.state_dir.clone(), name })
            .collect()
    }

    fn path(&self) -> PathBuf {
        self.state_dir.path().join(&self.name)
    }

    fn file(&self, id: ChildId, extension: &str) -> PathBuf {
        self.path().join(format!("{}.{extension}", id.0))
    }

    /// The value of `CLUSTER_LINEAGE` for a child and its descendants.
    pub(super) fn lineage(&self, id: ChildId) -> String {
        format!("{}.{}", self.name, id.0)
    }

    pub(super) fn is_own_lineage(&self, lineage: &str) -> bool {
        lineage.split('.').next() == Some(&self.name)
    }

    pub(super) fn notify_socket(&self, id: ChildId) -> PathBuf {
        self.state_dir.socket_path(&self.name).join(format!("{}.sock", id.0))
    }

    pub(super) fn bind_notify_socket(&self, id: ChildId) -> anyhow::Result<UnixDatagram> {
        let path = self.notify_socket(id);
        let bind = || {
            // A deploy that cleans the app's directory, or /tmp, must not end all restarts.
            DirBuilder::new().recursive(true).mode(0o700).create(self.path())?;
            self.state_dir.socket(&self.name)?;
            let socket = UnixDatagram::bind(&path)?;
            socket.set_nonblocking(true).map(|()| socket)
        };
        bind().with_context(|| format!("cannot create the socket {}", path.display()))
    }

    /// The Ruby launcher's directory, filled on first use. Its path has no space, for `RUBYOPT`.
    pub(super) fn ruby_library(&self) -> io::Result<PathBuf> {
        let library = self.state_dir.socket(&self.name)?.join("ruby");
        if !library.exists() {
            let unfinished = library.with_extension("new");
            crate::ruby::install(&unfinished)?;
            fs::rename(unfinished, &library)?;
        }
        Ok(library)
    }

    pub(super) fn write_queues(&self, id: ChildId, queues: &str) -> io::Result<PathBuf> {
        let path = self.file(id, "queues");
        fs::write(&path, queues).map(|()| path)
    }

    pub(super) fn write_launch_file(&self, id: ChildId, launcher: &Launcher) -> io::Result<()> {
        fs::write(self.launch_file(id), serde_json::to_vec(launcher)?)
    }

    pub(super) fn launch_file(&self, id: ChildId) -> PathBuf {
        self.file(id, "launch")
    }

    pub(super) fn report_file(&self, id: ChildId) -> PathBuf {
        self.file(id, REPORT)
    }

    pub(super) fn report_files(&self) -> Vec<PathBuf> {
        entries(&self.path()).filter(|path| path.extension() == Some(REPORT.as_ref())).collect()
    }

    pub(super) fn report(&self, id: ChildId) -> Option<Report> {
        Report::read(&self.report_file(id))
    }

    pub(super) fn in_force(&self, id: ChildId) -> Option<InForce> {
        InForce::read(&report::in_force_file(&self.report_file(id)))
    }

    pub(super) fn activity(&self, id: ChildId) -> Option<Activity> {
        let report = self.report(id)?;
        let beat = Duration::try_from_secs_f64(report.beat).unwrap_or_default();
        let age = report::monotonic_now().saturating_sub(beat);
        Some(Activity { age, drained: report.quiet && report.running.is_empty() })
    }

    fn marker_file(&self, id: ChildId, marker: Marker) -> PathBuf {
        match marker {
            Marker::Quiet => report::quiet_marker(&self.report_file(id)),
            Marker::OverLimit => report::over_limit_marker(&self.report_file(id)),
        }
    }

    pub(super) fn mark(&self, id: ChildId, marker: Marker) {
        let path = self.marker_file(id, marker);
        if let Err(error) = File::create(&path) {
            tracing::warn!(%error, "cannot create {}", path.display());
        }
    }

    /// Removes a child's files, but for its report: that goes when its claims are recovered.
    pub(super) fn forget(&self, id: ChildId) {
        let markers = [Marker::Quiet, Marker::OverLimit].map(|marker| self.marker_file(id, marker));
        let others = ["sock", "queues", "launch"].map(|extension| self.file(id, extension));
        let in_force = report::in_force_file(&self.report_file(id));
        for path in markers.into_iter().chain(others).chain([in_force]) {
            let _ = fs::remove_file(path);
        }
    }

    /// Removes the directory, unless a report in it has claims for the next run to recover.
    pub(super) fn remove_if_settled(&self) {
        let mut reports = self.report_files().into_iter().filter_map(|file| Report::read(&file));
        if reports.all(|report| report.claims.is_empty()) {
            self.remove();
        }
    }

    pub(super) fn remove(&self) {
        let _ = fs::remove_dir_all(self.path());
    }
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}
