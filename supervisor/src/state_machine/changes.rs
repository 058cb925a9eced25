//! The latest restarts and changes of size, which the dashboard marks on its charts.

use std::collections::{BTreeMap, VecDeque};

use cluster_protocol::control::Change;

use super::instance::InstanceId;
use super::lifecycle::Reason;
use super::{Phase, StateMachine};

const MAX_CHANGES: usize = 100;

#[derive(Default)]
pub(super) struct Changes {
    pub(super) latest: VecDeque<Change>,
    /// Each group's size, as last noted.
    sizes: BTreeMap<String, u32>,
}

impl StateMachine {
    pub(super) fn note_start(&mut self) {
        self.note_change(self.change(Change::START));
    }

    pub(super) fn note_restart(&mut self, id: InstanceId, reason: Reason) {
        let Some(instance) = self.instances.get_mut(&id) else { return };
        *instance.restarts.entry(reason.name()).or_default() += 1;
        let Some(spec) = instance.role.spec() else { return };
        let (group, worker_id) = (Some(spec.name().to_owned()), instance.role.worker_id());
        self.note_change(Change { group, worker_id, ..self.change(reason.name()) });
    }

    pub(super) fn note_sizes(&mut self) {
        let groups = self.wanted_groups().iter();
        let sizes = groups.map(|spec| (spec.name().to_owned(), self.desired_size(spec) as u32));
        let sizes = BTreeMap::from_iter(sizes);
        for (group, before) in std::mem::replace(&mut self.changes.sizes, sizes) {
            let now = self.changes.sizes.get(&group).copied().unwrap_or(before);
            if now != before && self.phase == Phase::Running {
                let (group, processes) = (Some(group), Some((before, now)));
                self.note_change(Change { group, processes, ..self.change(Change::RESIZE) });
            }
        }
    }

    fn change(&self, reason: &str) -> Change {
        Change {
            uptime_ms: (self.now - self.started_at).as_millis() as u64,
            reason: reason.to_owned(),
            group: None,
            worker_id: None,
            processes: None,
        }
    }

    fn note_change(&mut self, change: Change) {
        if self.changes.latest.len() == MAX_CHANGES {
            self.changes.latest.pop_front();
        }
        self.changes.latest.push_back(change);
    }
}
