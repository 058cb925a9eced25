//! Rolling restarts and resizes, one at a time.
//!
//! Each slot that is to change gets a [`Handover`]. Nothing is given up before its replacement is
//! ready, so aborting is only a matter of cancelling the handovers that remain.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use cluster_config::Processes;
use cluster_protocol::control::Reply;

use super::child::Reason;
use super::slot::{Handover, SlotId};
use super::{Action, ClientId, GroupSpec, Order, Phase, PlanUpdate, Role, StateMachine};
use crate::plan::Policy;

const MAX_WAITING_ORDERS: usize = 16;

pub(super) struct Rollout {
    client: Option<ClientId>,
    order: Order,
    stage: Stage,
}

enum Stage {
    Planning,
    /// On success `groups` come into force and the `surplus` slots go.
    Replacing {
        groups: Vec<Rc<GroupSpec>>,
        surplus: Vec<SlotId>,
        old_policy: Policy,
    },
    /// Every new worker is ready; old ones are finishing their jobs.
    Draining,
}

impl StateMachine {
    pub(super) fn queue_order(&mut self, client: Option<ClientId>, order: Order) {
        if !self.is_up() {
            return self.answer(client, Err("the cluster is stopping".to_owned()));
        }
        if self.orders.len() >= MAX_WAITING_ORDERS {
            return self.answer(client, Err("too many restarts are waiting already".to_owned()));
        }
        if self.phase != Phase::Running {
            self.tell(client, "waiting for the cluster to finish starting".to_owned());
        } else if self.rollout.is_some() {
            self.tell(client, "waiting for the change that is under way".to_owned());
        }
        // One reload serves all the signals that came before it began.
        let entry = (client, order);
        if !self.orders.contains(&entry) {
            self.orders.push_back(entry);
        }
    }

    pub(super) fn refuse_all_orders(&mut self, why: &str) {
        let running = self.rollout.take().map(|rollout| rollout.client);
        let waiting = std::mem::take(&mut self.orders).into_iter().map(|(client, _)| client);
        for client in running.into_iter().chain(waiting) {
            self.answer(client, Err(why.to_owned()));
        }
    }

    /// The groups that the rollout under way is bringing in.
    pub(super) fn incoming_groups(&self) -> &[Rc<GroupSpec>] {
        match self.rollout.as_ref().map(|rollout| &rollout.stage) {
            Some(Stage::Replacing { groups, .. }) => groups,
            Some(Stage::Planning | Stage::Draining) | None => &[],
        }
    }

    pub(super) fn advance_rollout(&mut self) {
        while self.phase == Phase::Running && self.step_rollout() {}
    }

    /// Returns whether anything changed.
    fn step_rollout(&mut self) -> bool {
        match self.rollout.as_ref().map(|rollout| &rollout.stage) {
            None => self.begin_next_order(),
            Some(Stage::Planning) => false,
            Some(Stage::Replacing { .. }) => self.finish_replacing(),
            Some(Stage::Draining) => self.finish_draining(),
        }
    }

    fn begin_next_order(&mut self) -> bool {
        let Some((client, order)) = self.orders.pop_front() else { return false };
        self.rollout = Some(Rollout { client, order: order.clone(), stage: Stage::Planning });
        match order {
            Order::Restart { .. } => {
                tracing::info!("rolling restart started");
                self.actions.push(Action::Plan);
            }
            Order::Scale { group, processes } => {
                if let Err(error) = self.resize(&group, processes as usize) {
                    self.abort_rollout(&error);
                }
            }
        }
        true
    }

    fn resize(&mut self, name: &str, processes: usize) -> Result<(), String> {
        let spec = self.known_groups().into_iter().find(|spec| spec.group.name == name);
        let spec = spec.ok_or_else(|| {
            no_such_group(name, self.known_groups().iter().map(|r| &r.group.name))
        })?;
        if processes > Processes::MAX as usize {
            return Err(format!("a group can have at most {} processes", Processes::MAX));
        }
        let mut slots = self.slots_of(name);
        let surplus = slots.split_off(processes.min(slots.len()));
        for _ in slots.len()..processes {
            let slot = self.add_worker_slot(&spec);
            self.hand_over(slot, &spec);
        }
        self.begin_replacing(self.groups.clone(), surplus, self.policy.clone());
        Ok(())
    }

    /// Goes on with a rolling restart, now that the config has been read again.
    pub(super) fn roll_out(&mut self, update: Result<PlanUpdate, String>) {
        let Some(Rollout { order: Order::Restart { group: only }, stage: Stage::Planning, .. }) =
            &self.rollout
        else {
            return;
        };
        let only = only.clone();
        if let Err(error) = update.and_then(|update| self.replace(update, only.as_deref())) {
            self.abort_rollout(&error);
        }
    }

    fn replace(&mut self, update: PlanUpdate, only: Option<&str>) -> Result<(), String> {
        let PlanUpdate { mut groups, policy, warnings } = update;
        let is_affected = |name: &str| only.is_none_or(|only| only == name);
        if let Some(name) = only.filter(|name| groups.iter().all(|group| group.name != *name)) {
            return Err(no_such_group(name, groups.iter().map(|group| &group.name)));
        }
        for warning in warnings {
            tracing::warn!("{warning}");
            self.report_progress(format!("warning: {warning}"));
        }
        groups.retain(|group| is_affected(&group.name));
        let specs = self.recipes_for(groups);

        let mut surplus: VecDeque<SlotId> = (self.slots.iter())
            .filter(|(_, slot)| slot.role.spec().is_some_and(|r| is_affected(&r.group.name)))
            .map(|(id, _)| *id)
            .collect();
        let mut unplaced = Vec::new();
        for spec in &specs {
            let slots = self.slots_of(&spec.group.name);
            let wanted = self.wanted_processes(spec);
            for slot in slots.iter().take(wanted) {
                surplus.retain(|id| id != slot);
                self.hand_over(*slot, spec);
            }
            unplaced.extend(std::iter::repeat_n(spec, wanted.saturating_sub(slots.len())));
        }
        // A new or renamed group takes over the slots of one that is gone, within the surge.
        for spec in unplaced {
            let slot = surplus.pop_front().unwrap_or_else(|| self.add_worker_slot(spec));
            self.hand_over(slot, spec);
        }

        let mut groups = self.known_groups();
        let position = groups.iter().position(|spec| is_affected(&spec.group.name));
        let position = position.unwrap_or(groups.len());
        groups.retain(|spec| !is_affected(&spec.group.name));
        groups.splice(position..position, specs);
        self.begin_replacing(groups, surplus.into(), policy);
        Ok(())
    }

    /// A size set by `scale` lasts until the configured one changes.
    fn wanted_processes(&self, spec: &GroupSpec) -> usize {
        let old = self.groups.iter().find(|old| old.group.name == spec.group.name);
        let is_unchanged = old.is_some_and(|old| old.processes() == spec.processes());
        let by_hand = self.sizes_by_hand.get(&spec.group.name).filter(|_| is_unchanged);
        by_hand.copied().unwrap_or(spec.processes())
    }

    fn slots_of(&self, group: &str) -> Vec<SlotId> {
        self.slots.iter().filter(|(_, slot)| slot.role.works_in(group)).map(|(id, _)| *id).collect()
    }

    /// A new slot with the lowest free worker id.
    fn add_worker_slot(&mut self, spec: &Rc<GroupSpec>) -> SlotId {
        let taken: BTreeSet<u32> = self.slots.values().filter_map(|s| s.role.worker_id()).collect();
        let id = (0..).find(|id| !taken.contains(id)).unwrap_or_default();
        self.add_slot(Role::Worker { id, spec: Rc::clone(spec) })
    }

    fn hand_over(&mut self, slot: SlotId, spec: &Rc<GroupSpec>) {
        self.cancel_handover(slot);
        let Some(slot) = self.slots.get_mut(&slot) else { return };
        let Some(id) = slot.role.worker_id() else { return };
        let role = Role::Worker { id, spec: Rc::clone(spec) };
        slot.handover = Some(Handover::new(Reason::Deploy, role));
        // The new release may be the very fix that the slot is backing off for.
        slot.not_before = None;
    }

    fn cancel_handover(&mut self, slot: SlotId) {
        let handover = self.slots.get_mut(&slot).and_then(|slot| slot.handover.take());
        if let Some(successor) = handover.and_then(|handover| handover.successor) {
            self.retire(successor, Reason::Deploy);
        }
    }

    fn begin_replacing(
        &mut self,
        groups: Vec<Rc<GroupSpec>>,
        surplus: Vec<SlotId>,
        policy: Policy,
    ) {
        let old_policy = std::mem::replace(&mut self.policy, policy);
        if let Some(rollout) = &mut self.rollout {
            rollout.stage = Stage::Replacing { groups, surplus, old_policy };
        }
    }

    fn finish_replacing(&mut self) -> bool {
        let deploying = self.slots.values().filter(|slot| slot.is_deploying());
        let mut incoming = deploying.filter_map(|slot| slot.handover.as_ref());
        if incoming.any(|handover| self.would_fetch_while_quiet(&handover.role)) {
            self.abort_rollout("the cluster is quiet, and a plain command cannot be started quiet");
            return true;
        }
        if self.slots.values().any(|slot| slot.is_deploying() || !slot.proven) {
            return false;
        }
        let Some(rollout) = &mut self.rollout else { return false };
        let stage = std::mem::replace(&mut rollout.stage, Stage::Draining);
        if let Stage::Replacing { groups, surplus, .. } = stage {
            surplus.into_iter().for_each(|slot| self.remove_slot(slot));
            let sizes = groups.iter().map(|spec| (spec, self.slots_of(&spec.group.name).len()));
            let by_hand = sizes.filter(|(spec, size)| *size != spec.processes());
            self.sizes_by_hand =
                by_hand.map(|(spec, size)| (spec.group.name.clone(), size)).collect();
            self.groups = groups;
        }
        true
    }

    fn finish_draining(&mut self) -> bool {
        self.dismiss_unused_molds();
        if self.children.values().any(|child| child.leaving == Some(Reason::Deploy)) {
            return false;
        }
        let Some(Rollout { client, order, .. }) = self.rollout.take() else { return false };
        let mut summary = match order {
            Order::Restart { .. } => "rolling restart finished".to_owned(),
            Order::Scale { group, processes } => format!("group {group} scaled to {processes}"),
        };
        if self.quiet {
            summary += "; the cluster is quiet, so no worker fetches jobs";
        }
        self.answer(client, Ok(summary));
        true
    }

    pub(super) fn abort_rollout(&mut self, why: &str) {
        let Some(Rollout { client, order, stage }) = self.rollout.take() else { return };
        if let Stage::Replacing { old_policy, .. } = stage {
            self.policy = old_policy;
        }
        for id in self.slots.keys().copied().collect::<Vec<SlotId>>() {
            if !self.slots[&id].proven {
                self.remove_slot(id);
            } else if self.slots[&id].is_deploying() {
                self.cancel_handover(id);
            }
        }
        let verb = match order {
            Order::Restart { .. } => "rolling restart",
            Order::Scale { .. } => "scaling",
        };
        self.answer(
            client,
            Err(format!("{verb} failed, and the present workers keep running: {why}")),
        );
    }

    pub(super) fn report_progress(&mut self, message: String) {
        self.tell(self.rollout.as_ref().and_then(|rollout| rollout.client), message);
    }

    fn tell(&mut self, client: Option<ClientId>, message: String) {
        self.actions
            .extend(client.map(|client| Action::Reply(client, Reply::Progress { message })));
    }

    fn answer(&mut self, client: Option<ClientId>, result: Result<String, String>) {
        let reply = match result {
            Ok(message) => {
                tracing::info!("{message}");
                Reply::Done { message }
            }
            Err(message) => {
                tracing::error!("{message}");
                Reply::Failed { message }
            }
        };
        self.actions.extend(client.map(|client| Action::Reply(client, reply)));
    }
}

fn no_such_group<'a>(name: &str, known: impl Iterator<Item = &'a String>) -> String {
    let known: Vec<String> = known.map(|name| format!("{name:?}")).collect();
    format!("there is no group {name:?}; the groups are {}", known.join(", "))
}
