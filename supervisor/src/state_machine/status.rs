//! The cluster's state as `clusterctl`, the exporter and systemd see it.

use std::rc::Rc;
use std::time::Instant;

use cluster_protocol::control::{
    ChildState, ClusterState, GroupStatus, ServiceStatus, Status, WorkerStatus,
};
use cluster_protocol::in_force::InForce;
use cluster_protocol::report::Report;

use super::child::Child;
use super::instance::Instance;
use super::lifecycle::State;
use super::{ChildId, GroupSpec, Phase, Role, StateMachine};

impl StateMachine {
    pub(crate) fn status(
        &self,
        pid: i32,
        now: Instant,
        read_report: impl Fn(ChildId) -> Option<Report>,
    ) -> Status {
        let mut status = Status {
            pid,
            state: self.cluster_state(),
            uptime_seconds: (now - self.started_at).as_secs_f64(),
            groups: self.known_groups().iter().map(|spec| self.group_status(spec)).collect(),
            workers: Vec::new(),
            services: Vec::new(),
            changes: self.changes.latest.iter().cloned().collect(),
        };
        let moment = (now, self.quiet);
        for (id, child) in self.children.iter().filter(|(_, child)| child.state.is_alive()) {
            let report = child.worker().and_then(|_| read_report(*id));
            add(
                &mut status,
                &child.role,
                self.instances.get(&child.instance),
                Some(child),
                report,
                moment,
            );
        }
        let is_empty =
            |instance: &&Instance| instance.holder.is_none() && instance.successor().is_none();
        for instance in self.instances.values().filter(is_empty).filter(|_| self.is_up()) {
            add(&mut status, &instance.role, Some(instance), None, None, moment);
        }
        status.workers.sort_by_key(|worker| worker.worker_id);
        status
    }

    /// One line for `systemctl status`.
    pub(crate) fn summary(&self) -> String {
        let is_ready_worker =
            |child: &&Child| child.worker().is_some() && child.state.is_fetching();
        let ready = self.children.values().filter(is_ready_worker).count();
        let planned =
            self.instances.values().filter(|instance| instance.role.spec().is_some()).count();
        format!("{}: {ready} of {planned} workers ready", self.cluster_state().name())
    }

    /// The groups in force, and any that an unfinished rolling restart has brought in.
    fn known_groups(&self) -> Vec<Rc<GroupSpec>> {
        let mut groups = self.groups.clone();
        for spec in self.instances.values().filter_map(|instance| instance.role.spec()) {
            if groups.iter().all(|known| known.group.name != spec.group.name) {
                groups.push(Rc::clone(spec));
            }
        }
        groups
    }

    fn cluster_state(&self) -> ClusterState {
        match self.phase {
            Phase::Stopping(_) | Phase::Stopped => ClusterState::Stopping,
            _ if self.quiet => ClusterState::Quiet,
            Phase::AwaitingRedis | Phase::Planning | Phase::Starting => ClusterState::Starting,
            Phase::Running => ClusterState::Running,
        }
    }

    fn group_status(&self, spec: &GroupSpec) -> GroupStatus {
        let group = &spec.group;
        let processes =
            self.instances.values().filter(|instance| instance.role.works_in(&group.name)).count();
        let workers = self.children.values().filter(|child| child.role.works_in(&group.name));
        let reporting = workers.filter(|child| child.in_force.is_some());
        let newest = reporting.max_by_key(|child| child.state.left_for().is_none());
        let described = spec.described.borrow();
        let in_force = newest.and_then(|child| child.in_force.as_deref()).or(described.as_deref());
        GroupStatus {
            name: group.name.clone(),
            queues: in_force.map_or_else(|| group.queues.clone(), InForce::queues),
            processes: processes as u32,
            concurrency: in_force.map_or(group.concurrency, InForce::concurrency),
            memory_limit: group.watchdog.limit,
            timeout_seconds: in_force
                .and_then(InForce::timeout)
                .unwrap_or(group.timeout)
                .as_secs_f64(),
            capsules: in_force.map(|in_force| in_force.capsules.clone()).unwrap_or_default(),
            scaling: self.scaling_status(spec),
        }
    }
}

fn add(
    status: &mut Status,
    role: &Role,
    instance: Option<&Instance>,
    child: Option<&Child>,
    report: Option<Report>,
    (now, cluster_is_quiet): (Instant, bool),
) {
    let pid = child.and_then(|child| child.pid);
    let uptime_seconds = child.map_or(0.0, |child| (now - child.started_at).as_secs_f64());
    // Sidekiq's Web UI can quiet a worker without the parent.
    let says_quiet = report.as_ref().is_some_and(|report| report.quiet);
    let is_quiet = says_quiet || cluster_is_quiet && role.spec().is_some();
    let state = child.map_or(ChildState::Waiting, |child| match child.state {
        State::Greeting { .. } | State::Booting { .. } | State::OnTrial { .. } => {
            ChildState::Booting
        }
        State::Ready | State::Outgoing { .. } if !is_quiet => ChildState::Ready,
        State::Ready | State::Outgoing { .. } | State::Draining { .. } => ChildState::Quiet,
        State::Stopping { .. } | State::Killed { .. } => ChildState::Stopping,
        State::Ended { .. } | State::Clearing { .. } => ChildState::Waiting,
    });
    let Role::Worker { id, spec } = role else {
        let name = role.kind().to_owned();
        return status.services.push(ServiceStatus { name, pid, state, uptime_seconds });
    };
    let restarts = instance.iter().flat_map(|instance| &instance.restarts);
    status.workers.push(WorkerStatus {
        group: spec.group.name.clone(),
        worker_id: *id,
        pid,
        state,
        uptime_seconds,
        restarts: restarts.map(|(reason, count)| ((*reason).to_owned(), *count)).collect(),
        strikes: child.map_or(0, |child| child.memory.strikes),
        redis_lost_at: report.as_ref().and_then(|report| report.redis_lost_at),
        running_jobs: report.map(|report| report.running),
    });
}
