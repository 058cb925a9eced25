//! Work that could block, done by short-lived forks whose exit is their answer.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::fd::RawFd;

use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, alarm, getpid};

use super::children::Process;
use super::descendants::kill_trees;
use super::sys::SpawnOptions;
use super::{Runtime, private_redis, recovery};
use crate::state_machine::{ChildId, Event, ExitCause, Role};

/// A replacement waits for this. Claims that it leaves are recovered when their lease runs out.
const RECOVERY_TIMEOUT_SECONDS: u32 = 5;

#[derive(Default)]
pub(super) struct Helpers {
    running: BTreeMap<i32, Helper>,
    /// Workers and molds that have ended, until the machine has them cleared.
    dead: BTreeMap<ChildId, DeadChild>,
    /// One helper clears all that have gathered, since each must read the whole process table.
    to_clear: Vec<DeadChild>,
}

enum Helper {
    Plan { answer: File },
    Clear(Vec<ChildId>),
    AwaitRedis(ChildId),
}

struct DeadChild {
    child: ChildId,
    session: i32,
    worker_name: Option<String>,
    blame: bool,
}

impl Helpers {
    pub(super) fn await_plan(&mut self, pid: i32, answer: File) {
        self.running.insert(pid, Helper::Plan { answer });
    }

    pub(super) fn remember(&mut self, child: ChildId, process: &Process) {
        if let (Role::Worker { .. } | Role::Mold(_), Some(session)) = (&process.role, process.pid) {
            let worker_name = process.role.worker_name();
            self.dead.insert(child, DeadChild { child, session, worker_name, blame: false });
        }
    }
}

pub(super) fn fork(keeps: Vec<RawFd>, body: impl FnOnce() -> bool) -> io::Result<i32> {
    SpawnOptions { on_parent_death: Some(Signal::SIGKILL), keeps }.fork(|| {
        let _ = prctl::set_name(c"cluster-helper");
        body()
    })
}

impl Runtime {
    pub(super) fn on_helper_ended(&mut self, pid: i32, exit: &ExitCause) {
        let succeeded = *exit == ExitCause::Exited(0);
        match self.helpers.running.remove(&pid) {
            Some(Helper::Plan { answer }) => {
                self.on_planned(answer, exit);
            }
            Some(Helper::Clear(children)) => {
                if *exit == ExitCause::Signalled(Signal::SIGALRM as i32) {
                    recovery::warn_of_failure("Redis did not answer in time");
                }
                children.into_iter().for_each(|child| self.cleared(child));
            }
            Some(Helper::AwaitRedis(child)) if succeeded => {
                self.private_redis.hold_on();
                self.tell_machine(Event::Ready(child));
            }
            // An adopted orphan, a helper that nobody waits for, or a Redis that will miss its boot deadline.
            Some(Helper::AwaitRedis(_)) | None => {}
        }
    }

    pub(super) fn clear(&mut self, child: ChildId, blame: bool) {
        match self.helpers.dead.remove(&child) {
            Some(dead) => self.helpers.to_clear.push(DeadChild { blame, ..dead }),
            None => self.cleared(child),
        }
    }

    fn cleared(&mut self, child: ChildId) {
        // The machine may have given up on a child that never ended.
        self.children.remove(&child);
        self.resources.run_dir.forget(child);
        self.remove_unused_catalogs();
        self.tell_machine(Event::Cleared(child));
    }

    /// Returns whether the machine has heard news.
    pub(super) fn start_clearing(&mut self) -> bool {
        let is_busy =
            self.helpers.running.values().any(|helper| matches!(helper, Helper::Clear(_)));
        if is_busy || self.helpers.to_clear.is_empty() {
            return false;
        }
        let batch = std::mem::take(&mut self.helpers.to_clear);
        let children: Vec<ChildId> = batch.iter().map(|dead| dead.child).collect();
        let parent = getpid().as_raw();
        match fork(Vec::new(), || self.sweep_and_recover(&batch, parent)) {
            Ok(pid) => {
                self.helpers.running.insert(pid, Helper::Clear(children));
                false
            }
            Err(error) => {
                recovery::warn_of_failure(format_args!("cannot fork: {error}"));
                children.into_iter().for_each(|child| self.cleared(child));
                true
            }
        }
    }

    /// A job's subprocesses must be gone before the job can run again.
    fn sweep_and_recover(&self, batch: &[DeadChild], parent: i32) -> bool {
        let run_dir = &self.resources.run_dir;
        let sessions: BTreeSet<i32> = batch.iter().map(|dead| dead.session).collect();
        // Not a mold's lineage: /proc still shows that for the workers forked from it.
        let workers = || batch.iter().filter(|dead| dead.worker_name.is_some());
        let lineages: Vec<String> = workers().map(|dead| run_dir.lineage(dead.child)).collect();
        let siblings: BTreeSet<i32> =
            self.children.values().filter_map(|child| child.pid).collect();
        kill_trees(|table, entry| {
            let is_adopted = entry.parent == parent && !siblings.contains(&entry.session);
            table.is_left_in(&sessions, entry)
                || is_adopted && entry.lineage().is_some_and(|lineage| lineages.contains(&lineage))
        });
        for dead in workers() {
            alarm::set(RECOVERY_TIMEOUT_SECONDS);
            let report_file = run_dir.report_file(dead.child);
            if !recovery::requeue(&report_file, dead.worker_name.as_deref(), dead.blame, &[]) {
                return false;
            }
        }
        true
    }

    /// Requeues the claims that earlier runs have left behind.
    pub(super) fn recover_earlier_runs(&self) {
        let run_dir = &self.resources.run_dir;
        let runs = run_dir.earlier_runs();
        let recover = || {
            let reports = self.children.keys().filter_map(|child| run_dir.report(*child));
            let urls = reports.flat_map(|report| report.claims).map(|claims| claims.redis_url);
            recovery::recover_runs(&runs, &Vec::from_iter(urls.chain(self.host.redis_url.clone())));
            true
        };
        if !runs.is_empty()
            && let Err(error) = fork(Vec::new(), recover)
        {
            recovery::warn_of_failure(format_args!("cannot fork: {error}"));
        }
    }

    pub(super) fn await_redis(&mut self, child: ChildId, server: i32) {
        match fork(Vec::new(), || private_redis::wait_until_ready(&self.host.state_dir, server)) {
            Ok(pid) => drop(self.helpers.running.insert(pid, Helper::AwaitRedis(child))),
            Err(error) => {
                tracing::error!(%error, "cannot fork to wait for Redis");
                let _ = kill(Pid::from_raw(server), Signal::SIGKILL);
            }
        }
    }

    pub(super) fn stop_awaiting_redis(&self) {
        let running = self.helpers.running.iter();
        for (pid, _) in running.filter(|(_, helper)| matches!(helper, Helper::AwaitRedis(_))) {
            let _ = kill(Pid::from_raw(*pid), Signal::SIGKILL);
        }
    }

    /// The private Redis has lost its files, and has to write them anew.
    pub(super) fn start_saving_redis(&self) -> io::Result<()> {
        let save = || {
            let saved = self.private_redis.save_again();
            saved
                .map_err(
                    |error| tracing::error!(%error, "the private Redis cannot save its jobs again"),
                )
                .is_ok()
        };
        fork(Vec::new(), save).map(drop)
    }
}
