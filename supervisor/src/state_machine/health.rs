//! Finds workers that were reporting and have gone silent.
//!
//! Reports are read only when one could be overdue, and then all together, so an idle parent wakes
//! about once per `hang_timeout`, and never for workers that do not report.

use std::time::{Duration, Instant};

use humantime::format_duration;

use super::child::{Child, Reason};
use super::{Action, Activity, ChildId, StateMachine};

/// After a pause of the whole machine every worker looks silent; this lets a healthy one speak up.
pub(super) const SECOND_LOOK: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(super) struct Pulse {
    /// The last sign of life; `None` while it is unknown whether the worker gives any.
    last: Option<Instant>,
    check_at: Instant,
    overdue: bool,
}

impl Child {
    pub(super) fn next_health_check(&self) -> Option<Instant> {
        self.pulse.filter(|_| self.state.is_working()).map(|pulse| pulse.check_at)
    }

    fn hang_timeout(&self) -> Option<Duration> {
        self.worker()?.hang_timeout
    }
}

impl StateMachine {
    /// A worker that uses its notify socket may keep a report as well.
    pub(super) fn expect_reports(&mut self, id: ChildId) {
        if let Some(child) = self.children.get_mut(&id)
            && let Some(timeout) = child.hang_timeout()
        {
            child.pulse.get_or_insert(Pulse {
                last: None,
                check_at: self.now + timeout,
                overdue: false,
            });
        }
    }

    pub(super) fn on_ping(&mut self, id: ChildId) {
        self.expect_reports(id);
        self.check_pulse(id, Some(Activity { age: Duration::ZERO, drained: false }));
    }

    pub(super) fn watch_health(&mut self) {
        let is_due = |child: &Child| child.next_health_check().is_some_and(|at| at <= self.now);
        if self.children.values().any(is_due) {
            let reporting = self.children_where(|child| child.next_health_check().is_some());
            self.actions.extend(reporting.into_iter().map(Action::ReadReport));
        }
    }

    pub(super) fn check_pulse(&mut self, id: ChildId, activity: Option<Activity>) {
        let now = self.now;
        let Some(child) = self.children.get_mut(&id) else { return };
        let (Some(pulse), Some(timeout)) = (child.pulse, child.hang_timeout()) else { return };
        let reported = activity.map(|a| now.checked_sub(a.age).unwrap_or(child.started_at));
        let last = pulse.last.max(reported);
        child.pulse = match last {
            Some(at) if now < at + timeout => {
                Some(Pulse { last, check_at: at + timeout, overdue: false })
            }
            _ if now < pulse.check_at => Some(pulse),
            None => None,
            Some(_) if !pulse.overdue => {
                Some(Pulse { last, check_at: now + SECOND_LOOK, overdue: true })
            }
            Some(_) => {
                child.pulse = None;
                let cause =
                    format!("is hung: silent for {} (hang_timeout)", format_duration(timeout));
                return self.fail(id, Reason::Hung, &cause);
            }
        };
    }
}
