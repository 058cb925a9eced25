//! Recycles workers that have grown too large or too old.

use std::time::{Duration, Instant};

use cluster_protocol::control::MemoryLimit;

use super::child::{Child, Reason, State};
use super::slot::{Handover, growing_delay};
use super::{Action, Breach, ChildId, Marker, StateMachine};
use crate::plan::Watchdog;

/// When workers are over the limit from their first check, a new one will not help: each is
/// spared for longer than the one before.
pub(super) const FIRST_REPRIEVE: Duration = Duration::from_secs(5);
const MAX_REPRIEVE: Duration = Duration::from_secs(300);

/// What the watchdog knows about one worker.
#[derive(Default)]
pub(super) struct Watch {
    next_check: Option<Instant>,
    /// `None` until the first check.
    spared_until: Option<Instant>,
    over_since: Option<Instant>,
    pub(super) strikes: u32,
    /// It is to be replaced.
    condemned: Option<Reason>,
    /// Set by the hard limit: TERM comes then, whether or not a successor is ready.
    pub(super) must_stop_by: Option<Instant>,
}

impl Watch {
    pub(super) fn is_over_hard_limit(&self) -> bool {
        self.must_stop_by.is_some()
    }
}

impl Child {
    pub(super) fn next_watch(&self) -> Option<Instant> {
        let watch = &self.watch;
        let moments = [watch.next_check, self.expires_at(), watch.must_stop_by];
        moments.into_iter().flatten().min().filter(|_| self.state == State::Ready)
    }

    fn expires_at(&self) -> Option<Instant> {
        let max_age = self.worker()?.watchdog.max_age.filter(|_| self.watch.condemned.is_none())?;
        Some(self.ready_at? + max_age)
    }

    fn limits(&self) -> Option<(Watchdog, MemoryLimit)> {
        let watchdog = self.worker()?.watchdog;
        Some((watchdog, watchdog.limit?)).filter(|_| self.state == State::Ready)
    }
}

impl StateMachine {
    pub(super) fn begin_watching(&mut self, id: ChildId) {
        let Some(child) = self.children.get_mut(&id) else { return };
        // Checks fall on multiples of the interval, so that one wake-up serves all workers.
        child.watch.next_check = child.limits().map(|(watchdog, _)| {
            let interval = watchdog.check_interval;
            let since_last = (self.now - self.started_at).as_nanos() % interval.as_nanos().max(1);
            self.now + interval - Duration::from_nanos(since_last as u64)
        });
    }

    pub(super) fn measure_after_job(&mut self, id: ChildId) {
        if self
            .children
            .get(&id)
            .and_then(Child::limits)
            .is_some_and(|(dog, _)| dog.check_after_jobs)
        {
            self.measure(id);
        }
    }

    fn measure(&mut self, id: ChildId) {
        let child = &self.children[&id];
        if let (Some((watchdog, _)), Some(pid)) = (child.limits(), child.pid) {
            self.actions.push(Action::Measure { child: id, pid, watchdog });
        }
    }

    pub(super) fn watch_memory(&mut self) {
        let now = self.now;
        let is_due = |moment: Option<Instant>| moment.is_some_and(|at| at <= now);
        let needs_care = |child: &Child| {
            is_due(child.next_watch())
                || child.state == State::Ready && child.watch.condemned.is_some()
        };
        for id in self.children_where(needs_care) {
            let Some(child) = self.children.get_mut(&id) else { continue };
            if is_due(child.expires_at()) {
                log_child!(info, child, "worker reached its maximum age");
                child.watch.condemned = Some(Reason::Age);
            }
            if is_due(child.watch.next_check) {
                self.begin_watching(id);
                self.measure(id);
            }
            self.recycle_if_condemned(id);
        }
    }

    fn recycle_if_condemned(&mut self, id: ChildId) {
        let child = &self.children[&id];
        let (Some(reason), Some(group)) = (child.watch.condemned, child.worker()) else { return };
        if let Some(slot) = self.slots.get_mut(&child.slot) {
            slot.handover.get_or_insert_with(|| Handover::new(reason, slot.role.clone()));
        }
        // Past the hard limit, it keeps fetching only while nobody else in its group does.
        let Some(deadline) = child.watch.must_stop_by else { return };
        let is_relieved = self.children.iter().any(|(other_id, other)| {
            *other_id != id && other.state == State::Ready && other.role.works_in(&group.name)
        });
        if is_relieved || deadline <= self.now {
            self.retire(id, Reason::Memory);
        }
    }

    pub(super) fn on_measured(&mut self, id: ChildId, bytes: u64) {
        let now = self.now;
        let Some(child) = self.children.get_mut(&id) else { return };
        let Some((watchdog, limit)) = child.limits() else { return };
        let over_soft = limit.soft_bytes.filter(|soft| bytes > *soft);
        let over_hard = limit.hard_bytes.filter(|hard| bytes > *hard);

        if child.watch.spared_until.is_none()
            && let Some(slot) = self.slots.get_mut(&child.slot)
        {
            let reprieve = match over_soft.or(over_hard) {
                Some(limit_bytes) => {
                    log_child!(
                        warn,
                        child,
                        bytes,
                        limit_bytes,
                        "worker is above its memory limit right after boot; raise the limit if it is below the boot size"
                    );
                    slot.oversized = slot.oversized.saturating_add(1);
                    growing_delay(slot.oversized - 1, FIRST_REPRIEVE, MAX_REPRIEVE)
                }
                None => {
                    slot.oversized = 0;
                    Duration::ZERO
                }
            };
            child.watch.spared_until = Some(now + reprieve);
        }

        let watch = &mut child.watch;
        if over_soft.is_some() || watchdog.check_after_jobs && watch.over_since.is_some() {
            watch.over_since.get_or_insert(now);
            watch.strikes = watch.strikes.saturating_add(1);
        } else {
            (watch.over_since, watch.strikes) = (None, 0);
        }
        if watch.spared_until.is_some_and(|until| now < until) || watch.is_over_hard_limit() {
            return;
        }

        let breach = |limit_bytes: u64, strikes: u32, max_strikes: u64| Breach {
            measure: limit.measure,
            bytes,
            limit: limit_bytes,
            strikes,
            max_strikes,
            check_interval: watchdog.check_interval,
        };
        let is_out_of_grace = watch.over_since.is_some_and(|at| at + watchdog.grace_time <= now);
        if let Some(hard) = over_hard {
            watch.condemned = Some(Reason::Memory);
            watch.must_stop_by = Some(now + watchdog.shutdown_wait);
            self.actions.push(Action::LogBreach(id, breach(hard, 1, 0)));
            self.actions.push(Action::Mark(id, Marker::OverLimit));
        } else if let Some(soft) = limit.soft_bytes.filter(|_| is_out_of_grace)
            && watch.condemned.replace(Reason::Memory) != Some(Reason::Memory)
        {
            let allowed = watchdog.grace_time.div_duration_f64(watchdog.check_interval) as u64;
            self.actions.push(Action::LogBreach(id, breach(soft, watch.strikes, allowed)));
        }
    }
}
