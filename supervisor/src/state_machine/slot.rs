//! The places that should have a process, and when an empty one gets it.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::child::{Child, Reason, State};
use super::{Action, ChildId, Marker, Phase, StateMachine};
use crate::plan::{Group, Ready, WorkerKind};

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(500);
pub(super) const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);
/// A child that was ready for this long had recovered, and its slot's back-off starts over.
pub(super) const RECOVERED_AFTER: Duration = Duration::from_secs(10);
pub(super) const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
pub(super) const SETTLING_TIME: Duration = Duration::from_secs(1);
const SERVICE_BOOT_TIMEOUT: Duration = Duration::from_secs(60);
/// Redis may have to wait for its predecessor, and then replay a large log.
const REDIS_BOOT_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SlotId(u64);

/// How to make a worker of a group.
pub(crate) struct GroupSpec {
    pub(crate) group: Group,
    pub(super) mold: Option<SlotId>,
}

impl GroupSpec {
    pub(super) fn processes(&self) -> usize {
        self.group.processes as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Service {
    /// Cleans up if the parent is killed.
    Guard,
    Redis,
    Exporter,
    Admin,
}

#[derive(Clone)]
pub(crate) enum Role {
    Worker {
        id: u32,
        spec: Rc<GroupSpec>,
    },
    /// The mold of this group and of all that have an equal one.
    Mold(Rc<Group>),
    Service(Service),
}

impl Role {
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Worker { .. } => "worker",
            Self::Mold(_) => "mold",
            Self::Service(Service::Guard) => "guard",
            Self::Service(Service::Redis) => "redis",
            Self::Service(Service::Exporter) => "exporter",
            Self::Service(Service::Admin) => "admin",
        }
    }

    pub(crate) fn worker_id(&self) -> Option<u32> {
        match self {
            Self::Worker { id, .. } => Some(*id),
            Self::Mold(_) | Self::Service(_) => None,
        }
    }

    /// A worker's name in logs, as GitLab's dashboards know it.
    pub(crate) fn worker_name(&self) -> Option<String> {
        self.worker_id().map(|id| format!("sidekiq_{id}"))
    }

    pub(crate) fn group(&self) -> Option<&Group> {
        match self {
            Self::Worker { spec, .. } => Some(&spec.group),
            Self::Mold(group) => Some(group),
            Self::Service(_) => None,
        }
    }

    pub(crate) fn is(&self, service: Service) -> bool {
        matches!(self, Self::Service(own) if *own == service)
    }

    pub(super) fn spec(&self) -> Option<&Rc<GroupSpec>> {
        match self {
            Self::Worker { spec, .. } => Some(spec),
            Self::Mold(_) | Self::Service(_) => None,
        }
    }

    pub(super) fn works_in(&self, group: &str) -> bool {
        self.spec().is_some_and(|spec| spec.group.name == group)
    }

    pub(super) fn mold(&self) -> Option<SlotId> {
        self.spec()?.mold
    }

    /// Whether the process says nothing about being ready.
    pub(super) fn is_ready_once_started(&self) -> bool {
        self.is(Service::Guard) || self.spec().is_some_and(|r| r.group.ready == Ready::Started)
    }

    pub(super) fn boot_timeout(&self) -> Duration {
        match self.group() {
            Some(group) => group.boot_timeout,
            None if self.is(Service::Redis) => REDIS_BOOT_TIMEOUT,
            None => SERVICE_BOOT_TIMEOUT,
        }
    }
}

pub(super) struct Slot {
    /// What to start when the slot is empty.
    pub(super) role: Role,
    pub(super) holder: Option<ChildId>,
    pub(super) handover: Option<Handover>,
    /// It has had a ready process.
    pub(super) proven: bool,
    /// The end of its back-off.
    pub(super) not_before: Option<Instant>,
    /// Failures in a row.
    failures: u32,
    /// Workers in a row that were above a memory limit from the start.
    pub(super) oversized: u32,
    pub(super) restarts: BTreeMap<Reason, u64>,
}

/// A planned replacement: the holder keeps working until its successor is ready.
pub(super) struct Handover {
    pub(super) reason: Reason,
    pub(super) role: Role,
    pub(super) successor: Option<ChildId>,
}

impl Handover {
    pub(super) fn new(reason: Reason, role: Role) -> Self {
        Self { reason, role, successor: None }
    }
}

impl Slot {
    pub(super) fn successor(&self) -> Option<ChildId> {
        self.handover.as_ref()?.successor
    }

    pub(super) fn is_deploying(&self) -> bool {
        self.handover.as_ref().is_some_and(|handover| handover.reason == Reason::Deploy)
    }

    pub(super) fn release(&mut self, child: ChildId) {
        self.holder.take_if(|holder| *holder == child);
        if let Some(handover) = &mut self.handover {
            handover.successor.take_if(|successor| *successor == child);
        }
    }

    pub(super) fn count_restart(&mut self, reason: Reason) {
        *self.restarts.entry(reason).or_default() += 1;
    }

    /// Notes a failure, and returns how long the slot now stays empty.
    pub(super) fn back_off(&mut self, was_ready_for: Duration, now: Instant) -> Duration {
        if was_ready_for >= RECOVERED_AFTER {
            self.failures = 0;
        }
        let delay = growing_delay(self.failures, FIRST_RETRY_DELAY, MAX_RETRY_DELAY);
        self.failures = self.failures.saturating_add(1);
        self.not_before = Some(now + delay);
        delay
    }

    /// The process that the slot lacks, if any.
    fn vacancy(&self) -> Option<&Role> {
        match &self.handover {
            Some(handover) => handover.successor.is_none().then_some(&handover.role),
            None => self.holder.is_none().then_some(&self.role),
        }
    }
}

/// No delay with no `repeats`, then `first`, doubled each time up to `max`.
pub(super) fn growing_delay(repeats: u32, first: Duration, max: Duration) -> Duration {
    repeats.checked_sub(1).map_or(Duration::ZERO, |n| max.min(first * (1 << n.min(16))))
}

impl StateMachine {
    pub(super) fn add_slot(&mut self, role: Role) -> SlotId {
        let id = SlotId(self.next_id());
        let slot = Slot {
            role,
            holder: None,
            handover: None,
            proven: false,
            not_before: None,
            failures: 0,
            oversized: 0,
            restarts: BTreeMap::new(),
        };
        self.slots.insert(id, slot);
        id
    }

    /// Gives up a slot; its processes leave as in a deploy.
    pub(super) fn remove_slot(&mut self, id: SlotId) {
        let Some(slot) = self.slots.remove(&id) else { return };
        for child in slot.holder.into_iter().chain(slot.successor()) {
            self.retire(child, Reason::Deploy);
        }
    }

    /// Makes specs of `groups`, with a new slot for each distinct mold.
    pub(super) fn recipes_for(&mut self, groups: Vec<Group>) -> Vec<Rc<GroupSpec>> {
        let mut specs: Vec<Rc<GroupSpec>> = Vec::new();
        for group in groups {
            let mold = group.mold.is_some().then(|| {
                let twin = specs.iter().find(|spec| spec.group.mold == group.mold);
                let shared = twin.and_then(|twin| twin.mold);
                shared.unwrap_or_else(|| self.add_slot(Role::Mold(Rc::new(group.clone()))))
            });
            specs.push(Rc::new(GroupSpec { group, mold }));
        }
        specs
    }

    pub(super) fn dismiss_unused_molds(&mut self) {
        let handovers = self.slots.values().filter_map(|slot| slot.handover.as_ref());
        let forking = self.children.values().filter(|child| child.pid.is_none());
        let roles = (self.slots.values().map(|slot| &slot.role))
            .chain(handovers.map(|handover| &handover.role))
            .chain(forking.map(|child| &child.role));
        let specs = self.groups.iter().chain(self.incoming_groups());
        let used: BTreeSet<SlotId> =
            roles.filter_map(Role::mold).chain(specs.filter_map(|spec| spec.mold)).collect();
        let molds = self.slots.iter().filter(|(_, slot)| matches!(slot.role, Role::Mold(_)));
        let unused: Vec<SlotId> =
            molds.map(|(id, _)| *id).filter(|id| !used.contains(id)).collect();
        for id in unused {
            self.remove_slot(id);
        }
    }

    /// True without a private Redis, too.
    pub(super) fn redis_is_usable(&self) -> bool {
        let mut redis = self.slots.iter().filter(|(_, slot)| slot.role.is(Service::Redis));
        redis.all(|(id, _)| self.ready_holder(*id).is_some())
    }

    fn ready_holder(&self, slot: SlotId) -> Option<ChildId> {
        let holder = self.slots.get(&slot)?.holder?;
        (self.children.get(&holder)?.state == State::Ready).then_some(holder)
    }

    pub(super) fn fill_slots(&mut self) {
        let redis_is_usable = self.redis_is_usable();
        let vacancies: Vec<(SlotId, Role)> = (self.slots.iter())
            .filter(|(_, slot)| slot.not_before.is_none_or(|at| at <= self.now))
            .filter_map(|(id, slot)| Some((*id, slot.vacancy()?.clone())))
            .filter(|(_, role)| {
                redis_is_usable || role.is(Service::Redis) || role.is(Service::Guard)
            })
            .collect();
        if vacancies.is_empty() {
            return;
        }
        let recovering = self.slots_with_unrecovered_jobs();
        let mut room = self.room_for_extra_workers();
        for (id, role) in vacancies {
            let mold = role.mold().map(|mold| self.ready_holder(mold));
            if mold == Some(None) || recovering.contains(&id) || self.would_fetch_while_quiet(&role)
            {
                continue;
            }
            if self.policy.surge == 0 && !self.vacate(id) {
                continue;
            }
            let holder = self.slots[&id].holder.and_then(|holder| self.children.get(&holder));
            if let Some(holder) = holder {
                if room == 0 && !holder.watch.is_over_hard_limit() {
                    continue;
                }
                room = room.saturating_sub(1);
            }
            self.start(id, role, mold.flatten());
        }
    }

    /// Without a surge: retires the slot's worker when its turn has come, one slot at a time.
    /// Returns whether nothing is left of the slot's earlier processes.
    fn vacate(&mut self, id: SlotId) -> bool {
        let slot = &self.slots[&id];
        if let (Some(holder), Some(handover)) = (slot.holder, &slot.handover) {
            let is_down =
                |slot: &Slot| slot.proven && slot.holder.is_none() && slot.handover.is_some();
            let is_urgent = self.children[&holder].watch.is_over_hard_limit();
            if is_urgent || !self.slots.values().any(is_down) {
                self.retire(holder, handover.reason);
            }
        }
        self.children.values().all(|child| child.slot != id)
    }

    /// A plain command would get its quiet signal before it had set a trap for it.
    pub(super) fn would_fetch_while_quiet(&self, role: &Role) -> bool {
        let is_plain_worker = role.spec().is_some() && role.is_ready_once_started();
        self.quiet && self.phase == Phase::Running && is_plain_worker
    }

    fn slots_with_unrecovered_jobs(&self) -> BTreeSet<SlotId> {
        let holds_claims = |child: &&Child| match child.state {
            State::Ended { holds_claims } | State::Clearing { holds_claims } => holds_claims,
            _ => false,
        };
        self.children.values().filter(holds_claims).map(|child| child.slot).collect()
    }

    fn room_for_extra_workers(&self) -> usize {
        let workers = self.children.values().filter(|child| child.worker().is_some());
        let leaving = workers.filter(|child| child.leaving.is_some() && child.state.is_alive());
        let doubled = self.slots.values().filter(|s| s.holder.is_some() && s.successor().is_some());
        (self.policy.surge as usize).saturating_sub(leaving.count() + doubled.count())
    }

    fn start(&mut self, slot_id: SlotId, role: Role, mold: Option<ChildId>) {
        let id = ChildId(self.next_id());
        let Some(slot) = self.slots.get_mut(&slot_id) else { return };
        match &mut slot.handover {
            Some(handover) => handover.successor = Some(id),
            None => slot.holder = Some(id),
        }
        let state = match &role {
            Role::Mold(group) if group.kind == WorkerKind::Command && group.launcher.is_none() => {
                State::Greeting { deadline: self.now + GREETING_TIMEOUT }
            }
            _ => State::Booting { deadline: self.now + role.boot_timeout() },
        };
        if self.quiet && role.spec().is_some() {
            self.actions.push(Action::Mark(id, Marker::Quiet));
        }
        self.children.insert(id, Child::new(slot_id, role.clone(), state, self.now));
        self.actions.push(Action::Start { child: id, role, mold });
    }
}
