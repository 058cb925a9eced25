//! A process whose output is collected as it comes.

use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::output::Output;
use crate::{poll, until};

/// Marks a process's descendants, so that `Drop` finds them wherever they went.
const OWNER_VARIABLE: &str = "CLUSTER_TEST_OWNER";

/// A running process. Dropping it kills it and all its descendants.
pub struct Process {
    child: Child,
    command: String,
    owner: String,
    output: Arc<Output>,
    /// Its pid may then be given to a process of another test.
    is_reaped: bool,
}

impl Process {
    /// Starts `command` in a process group of its own, with stdout and stderr collected together.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_as_is(
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()),
        )
    }

    /// Like [`spawn`](Self::spawn), but collects only the streams that the caller has piped.
    #[track_caller]
    pub fn spawn_as_is(command: &mut Command) -> Self {
        let owner = format!("{}-{:?}", std::process::id(), std::time::Instant::now());
        let spawned = command.env(OWNER_VARIABLE, &owner).process_group(0).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let pipes =
            [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)];
        let output = Output::collect(pipes.into_iter().flatten());
        Self { child, command: format!("{command:?}"), owner, output, is_reaped: false }
    }

    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    #[track_caller]
    pub fn signal(&self, which: Signal) {
        signal(self.pid(), which);
    }

    /// Waits until `pick` finds something in the lines printed so far.
    #[track_caller]
    pub fn wait_for<T>(&self, what: &str, pick: impl FnMut(&[String]) -> Option<T>) -> T {
        let found = self.output.wait_for(pick);
        found.unwrap_or_else(|| panic!("never saw {what}\n{}", self.transcript()))
    }

    /// Waits for the first line that holds `text`.
    #[track_caller]
    pub fn wait_for_line(&self, text: &str) -> String {
        self.wait_for(text, |lines| lines.iter().find(|line| line.contains(text)).cloned())
    }

    /// Waits for the first JSON log line whose `message` holds `text`.
    #[track_caller]
    pub fn wait_for_event(&self, text: &str) -> Value {
        self.wait_for_events(text, 1).swap_remove(0)
    }

    /// Waits for at least `count` JSON log lines whose `message` holds `text`.
    #[track_caller]
    pub fn wait_for_events(&self, text: &str, count: usize) -> Vec<Value> {
        let what = format!("{count} × {text:?}");
        self.wait_for(&what, |lines| Some(events(lines, text)).filter(|all| all.len() >= count))
    }

    /// The JSON log lines so far whose `message` holds `text`.
    pub fn events(&self, text: &str) -> Vec<Value> {
        self.output.read(|lines| events(lines, text))
    }

    /// Everything printed so far.
    pub fn output(&self) -> String {
        self.output.read(|lines| lines.join("\n"))
    }

    pub fn transcript(&self) -> String {
        format!("--- {}\n{}\n---", self.command, self.output())
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let status = self.reap();
        status.unwrap_or_else(|| panic!("it never exited\n{}", self.transcript()))
    }

    fn reap(&mut self) -> Option<ExitStatus> {
        let status = poll(|| self.child.try_wait().unwrap());
        self.is_reaped = status.is_some();
        status
    }

    /// Sends TERM and waits for the exit.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// Every live process that this one started, directly or not, and itself.
    pub fn family(&self) -> Vec<i32> {
        let mut family = Vec::new();
        let mut others = Vec::new();
        let has_lost_its_pid = || self.is_reaped && kill(Pid::from_raw(self.pid()), None).is_ok();
        for process in procfs::process::all_processes().unwrap().flatten() {
            let Some(stat) = process.stat().ok().filter(|stat| stat.state != 'Z') else { continue };
            let marked = process.environ().is_ok_and(|environment| {
                environment.get(OWNER_VARIABLE.as_ref() as &std::ffi::OsStr)
                    == Some(&self.owner.clone().into())
            });
            if marked || (stat.pgrp == self.pid() && !has_lost_its_pid()) {
                family.push(stat.pid);
            } else {
                others.push((stat.pid, stat.ppid));
            }
        }
        // A process that sets its title overwrites the mark.
        while let Some(at) = others.iter().position(|(_, parent)| family.contains(parent)) {
            family.push(others.swap_remove(at).0);
        }
        family
    }

    /// [`freeze`] for its whole family.
    #[track_caller]
    pub fn freeze(&self) {
        until("every process to stop", || {
            self.signal_family(Signal::SIGSTOP);
            self.family().into_iter().all(is_stopped)
        });
    }

    pub fn thaw(&self) {
        self.signal_family(Signal::SIGCONT);
    }

    /// Returns how many it has found, of which any may have ended by itself since.
    fn signal_family(&self, which: Signal) -> usize {
        let family = self.family();
        family.iter().for_each(|pid| _ = kill(Pid::from_raw(*pid), which));
        family.len()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", self.transcript());
        }
        poll(|| (self.signal_family(Signal::SIGKILL) == 0).then_some(()));
        let _ = self.child.wait();
    }
}

fn events(lines: &[String], text: &str) -> Vec<Value> {
    lines
        .iter()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|event| event["message"].as_str().is_some_and(|message| message.contains(text)))
        .collect()
}

#[track_caller]
pub fn signal(pid: i32, which: Signal) {
    kill(Pid::from_raw(pid), which).unwrap_or_else(|error| panic!("{which} to {pid}: {error}"));
}

/// Sends STOP and waits for its effect: threads run on until one of them has taken the signal.
#[track_caller]
pub fn freeze(pid: i32) {
    signal(pid, Signal::SIGSTOP);
    until("every thread to stop", || is_stopped(pid));
}

fn is_stopped(pid: i32) -> bool {
    let threads = procfs::process::Process::new(pid).and_then(|process| process.tasks());
    let stands = |thread: procfs::process::Task| thread.stat().is_ok_and(|stat| stat.state == 'T');
    threads.is_ok_and(|threads| threads.flatten().all(stands))
}

/// Whether the process exists and is no zombie.
pub fn is_alive(pid: i32) -> bool {
    let stat = procfs::process::Process::new(pid).and_then(|process| process.stat());
    stat.is_ok_and(|stat| stat.state != 'Z')
}

/// What a command that has ended left behind.
#[derive(Debug)]
pub struct Finished {
    pub command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Its stdout; fails the test unless it exited 0.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert!(self.status.success(), "{self:#?}");
        self.stdout
    }

    /// Its stderr; fails the test unless it exited with `code`.
    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        assert_eq!(self.status.code(), Some(code), "{self:#?}");
        self.stderr
    }
}

/// Runs `command` to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Finished {
    let (stdout, stderr) =
        (tempfile::NamedTempFile::new().unwrap(), tempfile::NamedTempFile::new().unwrap());
    command.stdin(Stdio::null()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
    let mut process = Process::spawn_as_is(command);
    let status = process.reap();
    let read = |file: &tempfile::NamedTempFile| {
        String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into_owned()
    };
    let (command, stdout, stderr) = (process.command.clone(), read(&stdout), read(&stderr));
    let status = status.unwrap_or_else(|| panic!("{command} never exited\n{stdout}\n{stderr}"));
    Finished { command, status, stdout, stderr }
}
