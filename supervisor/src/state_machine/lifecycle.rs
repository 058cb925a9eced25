//! A child's way from started to cleared, and what its failure means for the cluster.

use std::rc::Rc;
use std::time::Duration;

use cluster_protocol::in_force::InForce;
use humantime::format_duration;
use nix::sys::signal::Signal;

use super::child::{Reason, State};
use super::slot::{GREETING_TIMEOUT, SETTLING_TIME};
use super::{
    Action, Activity, ChildId, ExitCause, GroupSpec, Outcome, Phase, Role, Service, StateMachine,
};
use crate::plan::{OnExit, Ready, WorkerKind};

/// Beyond the timeout: Sidekiq takes up to three more seconds to requeue and unwind its jobs.
pub(super) const STOP_MARGIN: Duration = Duration::from_secs(5);
/// Beyond the timeout, for a worker whose memory is wanted back.
pub(super) const RECYCLE_MARGIN: Duration = Duration::from_secs(2);
const SERVICE_STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// Redis syncs its log before it exits.
const REDIS_STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// A process that survives KILL for this long is stuck in the kernel.
const ABANDON_AFTER: Duration = Duration::from_secs(10);

const NOT_A_MOLD: &str =
    "it does not speak the mold protocol, so it cannot be forked; use --start spawn";

impl StateMachine {
    pub(super) fn on_started(&mut self, id: ChildId, pid: i32) {
        let Some(child) = self.children.get_mut(&id).filter(|child| child.state.is_alive()) else {
            // Its mold was so slow that we gave up on it.
            return self.actions.push(Action::SignalGroup { pid, signal: Signal::SIGKILL });
        };
        child.pid = Some(pid);
        log_child!(info, child, "{} started", child.role.kind());
        if child.leaving.is_some() {
            return self.send_term(pid);
        }
        if !child.role.is_ready_once_started() {
            return;
        }
        if self.slots.get(&child.slot).is_some_and(|slot| slot.successor() == Some(id)) {
            child.state = State::Settling { until: self.now + SETTLING_TIME };
        } else {
            self.on_ready(id);
        }
    }

    pub(super) fn on_greeted(&mut self, id: ChildId) {
        if let Some(child) = self.children.get_mut(&id)
            && let State::Greeting { .. } = child.state
        {
            child.state = State::Booting { deadline: child.started_at + child.role.boot_timeout() };
        }
    }

    /// Workers that say the same share one copy, and their warnings are logged once.
    pub(super) fn on_described(&mut self, id: ChildId, in_force: InForce) {
        let Some(spec) = self.children.get(&id).and_then(|child| child.role.spec()) else {
            return;
        };
        let is_sibling = |other: &Rc<GroupSpec>| Rc::ptr_eq(other, spec);
        let siblings = self.children.values().filter(|c| c.role.spec().is_some_and(is_sibling));
        let known: Vec<Rc<InForce>> = siblings.filter_map(|c| c.in_force.clone()).collect();
        let group = spec.group.name.clone();
        for warning in &in_force.warnings {
            if known.iter().all(|known| !known.warnings.contains(warning)) {
                tracing::warn!(group, "{warning}");
                self.report_progress(format!("warning: group `{group}`: {warning}"));
            }
        }
        let shared = known.into_iter().find(|known| **known == in_force);
        if let Some(child) = self.children.get_mut(&id) {
            child.in_force = Some(shared.unwrap_or_else(|| Rc::new(in_force)));
        }
    }

    pub(super) fn on_ready(&mut self, id: ChildId) {
        let Some(child) = self.children.get_mut(&id) else { return };
        if !child.state.is_booting() || child.pid.is_none() {
            return;
        }
        child.state = State::Ready;
        child.ready_at = Some(self.now);
        let boot_seconds = (self.now - child.started_at).as_millis() as f64 / 1000.0;
        log_child!(info, child, boot_seconds, "{} ready", child.role.kind());
        self.deliver_held_signals(id);
        self.begin_watching(id);
        self.take_over_slot(id);
    }

    fn take_over_slot(&mut self, id: ChildId) {
        let child = &self.children[&id];
        let Some(slot) = self.slots.get_mut(&child.slot) else { return };
        let was_proven = std::mem::replace(&mut slot.proven, true);
        let Some(handover) = slot.handover.take_if(|h| h.successor == Some(id)) else { return };
        if was_proven {
            slot.count_restart(handover.reason);
        }
        slot.role = handover.role;
        let predecessor = slot.holder.replace(id);
        if handover.reason == Reason::Deploy {
            self.report_progress(format!("{child} is ready"));
        }
        if let Some(predecessor) = predecessor {
            self.retire(predecessor, handover.reason);
        }
    }

    /// Takes a child out of its slot and lets it finish its jobs.
    pub(super) fn retire(&mut self, id: ChildId, reason: Reason) {
        self.detach(id, reason);
        let Some(child) = self.children.get_mut(&id) else { return };
        let drainable = child.worker().filter(|g| g.quiet_signal.is_some());
        let Some(group) = drainable.filter(|_| child.state == State::Ready) else {
            return self.terminate(id);
        };
        let wait = match reason {
            Reason::Memory | Reason::Age => group.watchdog.shutdown_wait,
            Reason::Deploy => group.drain_timeout.unwrap_or(child.timeout()),
            Reason::Crash | Reason::Hung | Reason::Shutdown => Duration::ZERO,
        };
        let term_at = child.watch.must_stop_by.unwrap_or(self.now + wait);
        child.state = State::Draining { term_at };
        log_child!(info, child, reason = reason.name(), "worker draining");
        self.quiet_worker(id);
        self.actions.push(Action::ReadReport(id));
    }

    pub(super) fn end_drain_if_idle(&mut self, id: ChildId, activity: Option<Activity>) {
        let state = self.children.get(&id).map(|child| child.state);
        if matches!(state, Some(State::Draining { .. })) && activity.is_some_and(|a| a.drained) {
            self.terminate(id);
        }
    }

    pub(super) fn detach(&mut self, id: ChildId, reason: Reason) {
        let Some(child) = self.children.get_mut(&id) else { return };
        child.leaving.get_or_insert(reason);
        if let Some(slot) = self.slots.get_mut(&child.slot) {
            slot.release(id);
        }
    }

    /// Sends TERM and sets the deadline for KILL, unless that has been done.
    pub(super) fn terminate(&mut self, id: ChildId) {
        let Some(child) = self.children.get_mut(&id) else { return };
        if !(child.state.is_booting() || child.state.is_working()) {
            return;
        }
        let patience = match (&child.role, child.leaving) {
            (Role::Worker { .. }, Some(Reason::Memory | Reason::Age)) => {
                child.timeout() + RECYCLE_MARGIN
            }
            (Role::Worker { .. }, _) => child.timeout() + STOP_MARGIN,
            (Role::Service(Service::Redis), _) => REDIS_STOP_TIMEOUT,
            (Role::Mold(_) | Role::Service(_), _) => SERVICE_STOP_TIMEOUT,
        };
        child.state = State::Stopping { kill_at: self.now + patience };
        if let Some(pid) = child.pid {
            self.send_term(pid);
        }
    }

    /// The longest that a stop of the whole cluster can take from now.
    pub(super) fn time_to_stop(&self) -> Duration {
        let has_redis = self.children.values().any(|child| child.role.is(Service::Redis));
        let redis = if has_redis { REDIS_STOP_TIMEOUT } else { Duration::ZERO };
        self.longest_timeout() + STOP_MARGIN + ABANDON_AFTER + SERVICE_STOP_TIMEOUT * 2 + redis
    }

    fn send_term(&mut self, pid: i32) {
        self.actions.push(Action::Signal { pid, signal: Signal::SIGTERM });
        // A suspended process would not act on it.
        self.actions.push(Action::SignalGroup { pid, signal: Signal::SIGCONT });
    }

    pub(super) fn on_ended(&mut self, id: ChildId, exit: &ExitCause, holds_claims: bool) {
        let is_up = self.is_up();
        let Some(child) = self.children.get_mut(&id).filter(|c| c.state.is_alive()) else { return };
        let before = std::mem::replace(&mut child.state, State::Ended { holds_claims });
        if child.leaving.is_some() || !is_up {
            log_child!(info, child, cause = %exit, "{} stopped", child.role.kind());
            if child.leaving == Some(Reason::Deploy) {
                let progress = format!("{child} has stopped");
                self.report_progress(progress);
            }
            return self.detach(id, Reason::Shutdown);
        }
        let cause = match (before, exit) {
            (_, ExitCause::NeverStarted(_)) => exit.to_string(),
            (State::Greeting { .. }, _) => format!("{exit}: {NOT_A_MOLD}"),
            (state, _) if state.is_booting() => format!("{exit} before it was ready"),
            _ => exit.to_string(),
        };
        self.fail(id, Reason::Crash, &cause);
    }

    /// Applies the restart policy to a child that has died, hangs or never got ready.
    pub(super) fn fail(&mut self, id: ChildId, reason: Reason, cause: &str) {
        let Some(child) = self.children.get(&id) else { return };
        let Some(slot) = self.slots.get_mut(&child.slot).filter(|_| child.leaving.is_none()) else {
            return self.terminate(id);
        };
        log_child!(error, child, reason = reason.name(), "{} {cause}", child.role.kind());
        let is_successor = slot.successor() == Some(id);
        let is_on_trial = is_successor && slot.is_deploying() || !slot.proven;
        let explanation = format!("{child} {cause}");
        // A failed recycle costs nothing while the old worker goes on; a teardown would.
        let is_covered = is_successor && slot.holder.is_some();
        let restarts = slot.proven && (self.policy.on_exit == OnExit::Restart || is_covered);
        if restarts && !is_on_trial {
            let was_ready_for = child.ready_at.map_or(Duration::ZERO, |at| self.now - at);
            let delay_seconds = slot.back_off(was_ready_for, self.now).as_secs_f64();
            slot.count_restart(reason);
            log_child!(info, child, delay_seconds, "{} will be replaced", child.role.kind());
        }
        self.detach(id, reason);
        self.terminate(id);
        if is_on_trial && self.phase == Phase::Running {
            self.abort_rollout(&explanation);
        } else if !restarts {
            self.stop(Outcome::Failed);
        }
    }

    pub(super) fn expire_deadlines(&mut self) {
        let now = self.now;
        for id in self.children_where(|child| child.state.deadline().is_some_and(|at| at <= now)) {
            let Some(child) = self.children.get_mut(&id) else { continue };
            // An earlier child's failure may have moved this one on.
            if child.state.deadline().is_none_or(|at| at > now) {
                continue;
            }
            match child.state {
                State::Greeting { .. } => {
                    let waited = format_duration(GREETING_TIMEOUT);
                    self.fail(id, Reason::Hung, &format!("was silent for {waited}: {NOT_A_MOLD}"));
                }
                State::Booting { .. } => {
                    let waited = format_duration(child.role.boot_timeout());
                    let mut cause = format!("was not ready after {waited} (boot_timeout)");
                    let group = child.role.group().filter(|g| g.kind == WorkerKind::Command);
                    if group.is_some_and(|group| group.ready == Ready::Launcher) {
                        cause += "; if its command does not start Sidekiq, set ready = \"started\"";
                    }
                    self.fail(id, Reason::Hung, &cause);
                    self.kill(id);
                }
                State::Settling { .. } => self.on_ready(id),
                State::Draining { .. } => self.terminate(id),
                State::Stopping { .. } => {
                    log_child!(
                        warn,
                        child,
                        "{} did not stop in time; killing it",
                        child.role.kind()
                    );
                    self.kill(id);
                }
                State::Killed { .. } => {
                    log_child!(error, child, "{} survives KILL; leaving it", child.role.kind());
                    child.state = State::Ended { holds_claims: false };
                }
                State::Ready | State::Ended { .. } | State::Clearing { .. } => {}
            }
        }
    }

    fn kill(&mut self, id: ChildId) {
        let Some(child) = self.children.get_mut(&id) else { return };
        let Some(pid) = child.pid else {
            return child.state = State::Ended { holds_claims: false };
        };
        child.state = State::Killed { abandon_at: self.now + ABANDON_AFTER };
        self.actions.push(Action::SignalGroup { pid, signal: Signal::SIGKILL });
    }

    pub(super) fn clear_remains(&mut self) {
        for (id, child) in &mut self.children {
            if let State::Ended { holds_claims } = child.state {
                child.state = State::Clearing { holds_claims };
                self.actions.push(Action::Clear { child: *id, blame: child.is_to_blame() });
            }
        }
    }
}
