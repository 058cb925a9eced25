//! Work that could block, done by short-lived forks whose exit is their answer.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::{AsRawFd, RawFd};

use anyhow::{Context, anyhow, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, alarm, getpid};

use super::children::Process;
use super::descendants::kill_trees;
use super::sys::{self, Birth};
use super::{Shell, private_redis, recovery};
use crate::machine::{ChildId, Ending, Event, Revision, Role};
use crate::plan::{Host, Plan};
use crate::planning;

const PLANNING_TIMEOUT_SECONDS: u32 = 60;
/// A replacement waits for this. Claims that it leaves are recovered when their heartbeat lapses.
const RECOVERY_TIMEOUT_SECONDS: u32 = 5;

#[derive(Default)]
pub(super) struct Errands {
    running: BTreeMap<i32, Errand>,
    /// Workers and molds that have ended, until the machine has them cleared.
    remains: BTreeMap<ChildId, Remains>,
    /// One errand clears all that have gathered, since each must read the whole process table.
    to_clear: Vec<Remains>,
}

enum Errand {
    Plan { answer: File },
    Clear(Vec<ChildId>),
    AwaitRedis(ChildId),
}

struct Remains {
    child: ChildId,
    session: i32,
    worker_name: Option<String>,
    blame: bool,
}

impl Errands {
    pub(super) fn remember(&mut self, child: ChildId, process: &Process) {
        if let (Role::Worker { .. } | Role::Mold(_), Some(session)) = (&process.role, process.pid) {
            let worker_name = process.role.worker_name();
            self.remains.insert(child, Remains { child, session, worker_name, blame: false });
        }
    }
}

fn fork(keeps: Vec<RawFd>, body: impl FnOnce() -> bool) -> io::Result<i32> {
    Birth { on_parent_death: Some(Signal::SIGKILL), keeps }.fork(|| {
        let _ = prctl::set_name(c"cluster-errand");
        body()
    })
}

impl Shell {
    pub(super) fn on_errand_ended(&mut self, pid: i32, ending: &Ending) {
        let succeeded = *ending == Ending::Exited(0);
        match self.errands.running.remove(&pid) {
            Some(Errand::Plan { answer }) => {
                let revision = read_plan(answer, ending).and_then(|plan| self.adopt(plan));
                self.tell_machine(Event::Planned(revision.map_err(|error| format!("{error:#}"))));
                sys::return_free_memory();
            }
            Some(Errand::Clear(children)) => {
                if *ending == Ending::Signalled(Signal::SIGALRM as i32) {
                    recovery::warn_of_failure("Redis did not answer in time");
                }
                children.into_iter().for_each(|child| self.cleared(child));
            }
            Some(Errand::AwaitRedis(child)) if succeeded => self.tell_machine(Event::Ready(child)),
            // An adopted orphan, or a Redis that will miss its boot deadline.
            Some(Errand::AwaitRedis(_)) | None => {}
        }
    }

    pub(super) fn clear(&mut self, child: ChildId, blame: bool) {
        match self.errands.remains.remove(&child) {
            Some(remains) => self.errands.to_clear.push(Remains { blame, ..remains }),
            None => self.cleared(child),
        }
    }

    fn cleared(&mut self, child: ChildId) {
        // The machine may have given up on a child that never ended.
        self.children.remove(&child);
        self.premises.run_dir.forget(child);
        self.tell_machine(Event::Cleared(child));
    }

    /// Returns whether the machine has heard news.
    pub(super) fn start_clearing(&mut self) -> bool {
        let is_busy =
            self.errands.running.values().any(|errand| matches!(errand, Errand::Clear(_)));
        if is_busy || self.errands.to_clear.is_empty() {
            return false;
        }
        let batch = std::mem::take(&mut self.errands.to_clear);
        let children: Vec<ChildId> = batch.iter().map(|remains| remains.child).collect();
        let parent = getpid().as_raw();
        match fork(Vec::new(), || self.sweep_and_recover(&batch, parent)) {
            Ok(pid) => {
                self.errands.running.insert(pid, Errand::Clear(children));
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
    fn sweep_and_recover(&self, batch: &[Remains], parent: i32) -> bool {
        let run_dir = &self.premises.run_dir;
        let sessions: BTreeSet<i32> = batch.iter().map(|remains| remains.session).collect();
        // Not a mold's lineage: /proc still shows that for the workers forked from it.
        let workers = || batch.iter().filter(|remains| remains.worker_name.is_some());
        let lineages: Vec<String> =
            workers().map(|remains| run_dir.lineage(remains.child)).collect();
        let siblings: BTreeSet<i32> =
            self.children.values().filter_map(|child| child.pid).collect();
        kill_trees(|table, entry| {
            let is_adopted = entry.parent == parent && !siblings.contains(&entry.session);
            table.is_left_in(&sessions, entry)
                || is_adopted && entry.lineage().is_some_and(|lineage| lineages.contains(&lineage))
        });
        for remains in workers() {
            alarm::set(RECOVERY_TIMEOUT_SECONDS);
            let report_file = run_dir.report_file(remains.child);
            if !recovery::requeue(&report_file, remains.worker_name.as_deref(), remains.blame) {
                return false;
            }
        }
        true
    }

    /// Requeues the claims that earlier runs have left behind.
    pub(super) fn start_salvaging(&self) {
        let runs = self.premises.run_dir.earlier_runs();
        let salvage = || {
            runs.iter().for_each(recovery::salvage);
            true
        };
        if !runs.is_empty()
            && let Err(error) = fork(Vec::new(), salvage)
        {
            recovery::warn_of_failure(format_args!("cannot fork: {error}"));
        }
    }

    pub(super) fn await_redis(&mut self, child: ChildId, server: i32) {
        match fork(Vec::new(), || private_redis::wait_until_ready(&self.host.state_dir, server)) {
            Ok(pid) => drop(self.errands.running.insert(pid, Errand::AwaitRedis(child))),
            Err(error) => {
                tracing::error!(%error, "cannot fork to wait for Redis");
                let _ = kill(Pid::from_raw(server), Signal::SIGKILL);
            }
        }
    }

    pub(super) fn stop_awaiting_redis(&self) {
        let running = self.errands.running.iter();
        for (pid, _) in running.filter(|(_, errand)| matches!(errand, Errand::AwaitRedis(_))) {
            let _ = kill(Pid::from_raw(*pid), Signal::SIGKILL);
        }
    }

    pub(super) fn start_planning(&mut self) {
        let started =
            memfd_create("plan", MFdFlags::MFD_CLOEXEC).map_err(io::Error::from).and_then(|fd| {
                let answer = File::from(fd);
                let pid = fork(vec![answer.as_raw_fd()], || {
                    alarm::set(PLANNING_TIMEOUT_SECONDS);
                    let plan = self.plan_again().map_err(|error| format!("{error:#}"));
                    serde_json::to_vec(&plan)
                        .is_ok_and(|json| io::Write::write_all(&mut &answer, &json).is_ok())
                })?;
                Ok((pid, answer))
            });
        match started {
            Ok((pid, answer)) => drop(self.errands.running.insert(pid, Errand::Plan { answer })),
            Err(error) => self.tell_machine(Event::Planned(Err(format!("cannot fork: {error}")))),
        }
    }

    fn plan_again(&self) -> anyhow::Result<Plan> {
        let directory = &self.host.directory;
        std::env::set_current_dir(directory)
            .with_context(|| format!("cannot enter {}", directory.display()))?;
        planning::plan(&self.args)
    }

    fn adopt(&mut self, plan: Plan) -> anyhow::Result<Revision> {
        let Plan { groups, policy, host, catalog_json, jobs_json, mut warnings, .. } = plan;
        let storage = |host: &Host| (host.redis_url.clone(), host.private_redis.is_some());
        ensure!(
            storage(&host) == storage(&self.host),
            "the cluster's Redis cannot change while it runs; stop it and start it again"
        );
        if (&host.exporter, &host.admin, &host.pidfile)
            != (&self.host.exporter, &self.host.admin, &self.host.pidfile)
        {
            warnings.push("listeners and the pidfile change only at the next start".to_owned());
        }
        self.premises
            .publish_plan(&catalog_json, &jobs_json)
            .context("cannot write the catalog")?;
        self.premises.record_groups(&self.host, &groups).context("cannot note the groups")?;
        Ok(Revision { groups, policy, warnings })
    }
}

fn read_plan(mut answer: File, ending: &Ending) -> anyhow::Result<Plan> {
    ensure!(*ending == Ending::Exited(0), "the process that reads the config {ending}");
    answer.rewind()?;
    let plan: Result<Plan, String> = serde_json::from_reader(io::BufReader::new(answer))?;
    plan.map_err(|error| anyhow!(error))
}
