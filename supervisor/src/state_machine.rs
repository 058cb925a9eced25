//! Every decision of the parent, as a function of state, event and time.
//!
//! The machine reads no clock and makes no system call. Its shell feeds it events through
//! [`StateMachine::handle`], carries out what [`StateMachine::poll`] returns until that is nothing, and then
//! sleeps until [`StateMachine::deadline`].
//!
//! A [`Slot`] is a place that should have a process; a [`Child`] is one process, from the order to
//! start it until everything that it left behind is cleared.

#[macro_use]
mod child;
mod health;
mod lifecycle;
mod messages;
mod rollout;
mod shutdown;
mod signals;
mod slot;
mod status;
#[cfg(test)]
mod tests;
mod watchdog;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

use cluster_protocol::control::Reply;

use self::child::{Child, Reason};
pub(crate) use self::messages::{
    Action, Activity, Breach, ChildId, ClientId, Event, ExitCause, Marker, Order, Outcome,
    PlanUpdate,
};
use self::rollout::Rollout;
pub(crate) use self::slot::{GroupSpec, Role, Service};
use self::slot::{Slot, SlotId};
use crate::plan::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The groups depend on the private Redis, which is not ready yet.
    AwaitingRedis,
    /// The groups are being planned, now that it is.
    Planning,
    Starting,
    Running,
    Stopping(Outcome),
    Stopped,
}

pub(crate) struct StateMachine {
    policy: Policy,
    /// The longest of the first plan's, for as long as no worker runs.
    planned_timeout: Duration,
    phase: Phase,
    quiet: bool,
    groups: Vec<Rc<GroupSpec>>,
    slots: BTreeMap<SlotId, Slot>,
    children: BTreeMap<ChildId, Child>,
    rollout: Option<Rollout>,
    /// The groups that `scale` has given another size than the configured one.
    sizes_by_hand: BTreeMap<String, usize>,
    /// Restarts and resizes that wait for their turn.
    orders: VecDeque<(Option<ClientId>, Order)>,
    last_id: u64,
    started_at: Instant,
    now: Instant,
    actions: Vec<Action>,
}

impl StateMachine {
    /// A `provisional` update is planned again once the private Redis is ready.
    pub(crate) fn new(
        update: PlanUpdate,
        services: &[Service],
        provisional: bool,
        now: Instant,
    ) -> Self {
        let mut machine = Self {
            policy: update.policy.clone(),
            planned_timeout: update.groups.iter().map(|g| g.timeout).max().unwrap_or_default(),
            phase: Phase::AwaitingRedis,
            quiet: false,
            groups: Vec::new(),
            slots: BTreeMap::new(),
            children: BTreeMap::new(),
            rollout: None,
            sizes_by_hand: BTreeMap::new(),
            orders: VecDeque::new(),
            last_id: 0,
            started_at: now,
            now,
            actions: Vec::new(),
        };
        for service in services {
            machine.add_slot(Role::Service(*service));
        }
        if !provisional {
            machine.lay_out(update);
        }
        machine
    }

    pub(crate) fn handle(&mut self, event: Event, now: Instant) {
        self.now = now;
        match event {
            Event::Signal(signal) => self.on_signal(signal),
            Event::Stop => self.stop(Outcome::Requested),
            Event::Quiet(client) => {
                self.go_quiet();
                let message = "the workers finish their jobs and fetch no more".to_owned();
                self.actions.push(Action::Reply(client, Reply::Done { message }));
            }
            Event::Order(client, order) => self.queue_order(Some(client), order),
            Event::Planned(update) => self.on_planned(update),
            Event::Started { child, pid } => self.on_started(child, pid),
            Event::Greeted(child) => self.on_greeted(child),
            Event::Described(child, in_force) => self.on_described(child, in_force),
            Event::Unfit(child, cause) => self.fail(child, Reason::Crash, &cause),
            Event::Ready(child) => {
                self.expect_reports(child);
                self.on_ready(child);
            }
            Event::Pinged(child) => self.on_ping(child),
            Event::Nudged(child) => {
                self.expect_reports(child);
                self.measure_after_job(child);
                self.actions.push(Action::ReadReport(child));
            }
            Event::Reported { child, activity } => {
                self.check_pulse(child, activity);
                self.end_drain_if_idle(child, activity);
            }
            Event::Measured { child, bytes } => self.on_measured(child, bytes),
            Event::Ended { child, exit, holds_claims } => {
                self.on_ended(child, &exit, holds_claims);
            }
            Event::Cleared(child) => drop(self.children.remove(&child)),
        }
    }

    /// What to do now. The most urgent actions come first.
    pub(crate) fn poll(&mut self, now: Instant) -> Vec<Action> {
        self.now = now;
        self.expire_deadlines();
        if self.is_up() {
            self.watch_health();
            self.watch_memory();
            self.advance_rollout();
            self.dismiss_unused_molds();
            self.fill_slots();
            self.finish_starting();
        }
        self.advance_shutdown();
        self.clear_remains();
        std::mem::take(&mut self.actions)
    }

    /// When [`poll`](Self::poll) next has something to do, if no event comes first.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let transitions = self.children.values().filter_map(|child| child.state.deadline());
        let watched = self.children.values().filter(|_| self.is_up());
        let checks = watched.flat_map(|child| [child.next_health_check(), child.next_watch()]);
        let retries = self.slots.values().filter_map(|slot| slot.not_before);
        transitions.chain(checks.flatten()).chain(retries.filter(|at| *at > self.now)).min()
    }

    /// The longest time that a worker, running or planned, gives its jobs after TERM.
    pub(crate) fn longest_timeout(&self) -> Duration {
        let running = self.children.values().filter(|child| child.worker().is_some());
        running.map(Child::timeout).max().unwrap_or(self.planned_timeout)
    }

    fn is_up(&self) -> bool {
        !matches!(self.phase, Phase::Stopping(_) | Phase::Stopped)
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn children_where(&self, wanted: impl Fn(&Child) -> bool) -> Vec<ChildId> {
        self.children.iter().filter(|(_, child)| wanted(child)).map(|(id, _)| *id).collect()
    }

    /// Creates the slots of a first start.
    fn lay_out(&mut self, update: PlanUpdate) {
        self.policy = update.policy;
        self.groups = self.recipes_for(update.groups);
        let specs = self.groups.clone().into_iter();
        let workers = specs.flat_map(|r| std::iter::repeat_n(Rc::clone(&r), r.processes()));
        for (id, spec) in (0..).zip(workers) {
            self.add_slot(Role::Worker { id, spec });
        }
        self.phase = Phase::Starting;
    }

    fn on_planned(&mut self, update: Result<PlanUpdate, String>) {
        match (self.phase, update) {
            (Phase::Planning, Ok(update)) => {
                update.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                self.lay_out(update);
            }
            (Phase::Planning, Err(error)) => {
                tracing::error!(error, "cannot plan the groups");
                self.stop(Outcome::Failed);
            }
            (Phase::Running, update) => self.roll_out(update),
            (Phase::AwaitingRedis | Phase::Starting | Phase::Stopping(_) | Phase::Stopped, _) => {}
        }
    }

    fn finish_starting(&mut self) {
        if self.phase == Phase::AwaitingRedis && self.redis_is_usable() {
            self.phase = Phase::Planning;
            self.actions.push(Action::Plan);
        }
        if self.phase == Phase::Starting && self.slots.values().all(|slot| slot.proven) {
            self.phase = Phase::Running;
            self.actions.push(Action::AnnounceReady);
            self.advance_rollout();
            self.fill_slots();
        }
    }
}
