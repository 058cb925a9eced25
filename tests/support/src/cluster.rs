//! A scratch app directory, and the real `cluster` running in it.

use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;

use cluster_protocol::StateDir;
use cluster_protocol::control::{self, Status};
use tempfile::TempDir;

use crate::{Finished, PATIENCE, Process, run, tool};

/// An empty directory to run the project's binaries in.
pub struct App {
    dir: TempDir,
    binaries: PathBuf,
}

/// Creates an [`App`] that runs the binaries built for this test.
#[macro_export]
macro_rules! app {
    () => {
        $crate::App::beside(env!("CARGO_BIN_EXE_cluster"))
    };
}

impl App {
    /// An app that finds the binaries in the directory of `binary`.
    pub fn beside(binary: impl AsRef<Path>) -> Self {
        let binaries = binary.as_ref().parent().expect("an absolute path").to_owned();
        Self { dir: tempfile::tempdir().unwrap(), binaries }
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    pub fn state_dir(&self) -> StateDir {
        StateDir::at(self.path().join(".cluster"))
    }

    /// Writes a file, with any missing directories. One that starts with `#!` is executable.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        if content.as_ref().starts_with(b"#!") {
            // Written by another process: a file that this one had open for writing could be
            // inherited by a child of another test, and then not be executed.
            let text = tempfile::NamedTempFile::new().unwrap();
            fs::write(&text, content).unwrap();
            run(tool("install").arg(text.path()).arg(&path)).succeeds();
        } else {
            fs::write(&path, content).unwrap();
        }
        path
    }

    /// A file's content, or nothing if it does not exist yet.
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path().join(name)).unwrap_or_default()
    }

    /// One of the project's binaries, to be run here with none of the developer's settings.
    pub fn command(&self, binary: &str) -> Command {
        let mut command = Command::new(self.binaries.join(binary));
        let inherited = ["PATH", "HOME", "LANG", "GEM_HOME", "GEM_PATH"];
        command.env_clear().current_dir(self.path());
        command.envs(inherited.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        command
    }

    /// `cluster ARGS`, with the exporter off unless the arguments give it an address.
    pub fn cluster(&self, args: &[&str]) -> Command {
        let mut command = self.command("cluster");
        if !args.iter().any(|arg| arg.starts_with("--metrics-listen")) {
            command.args(["--metrics-listen", "off"]);
        }
        command.args(args);
        command
    }

    /// Starts `cluster ARGS` and waits until it is ready.
    #[track_caller]
    pub fn start(&self, args: &[&str]) -> Cluster {
        self.launch(&mut self.cluster(args)).ready()
    }

    /// Starts a cluster without waiting for it.
    #[track_caller]
    pub fn launch(&self, command: &mut Command) -> Cluster {
        Cluster { process: Process::spawn(command), state_dir: self.state_dir() }
    }

    /// Runs `clusterctl ARGS` to its end.
    #[track_caller]
    pub fn ctl(&self, args: &[&str]) -> Finished {
        run(self.command("clusterctl").args(args))
    }
}

/// A running `cluster`; it is also a [`Process`].
pub struct Cluster {
    process: Process,
    state_dir: StateDir,
}

impl Cluster {
    /// Waits until every child is ready.
    #[track_caller]
    pub fn ready(self) -> Self {
        let settled = self.wait_for("the cluster start", |lines| {
            let settles = |line: &&String| {
                ["cluster ready", "cluster stopped"].iter().any(|word| line.contains(word))
                    || line.starts_with("cluster: ")
            };
            lines.iter().find(settles).cloned()
        });
        assert!(settled.contains("cluster ready"), "the cluster did not start");
        self
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        control::status(&self.state_dir, PATIENCE).unwrap()
    }

    /// The pids of the workers that exist now, by worker id.
    #[track_caller]
    pub fn workers(&self) -> Vec<i32> {
        self.status().workers.iter().filter_map(|worker| worker.pid).collect()
    }

    /// The pid of `exporter`, `admin`, `redis`, `guard` or the first `mold`.
    #[track_caller]
    pub fn service(&self, name: &str) -> i32 {
        let services = self.status().services;
        let pid = services.iter().find(|service| service.name == name).and_then(|found| found.pid);
        pid.unwrap_or_else(|| panic!("no {name} among {services:?}"))
    }

    /// Waits until `count` workers have become ready since the start, and returns the last one.
    #[track_caller]
    pub fn nth_ready_worker(&self, count: usize) -> i32 {
        self.wait_for_events("worker ready", count)[count - 1]["pid"].as_i64().unwrap() as i32
    }
}

impl Deref for Cluster {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
