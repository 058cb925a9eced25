//! Every deadline of the state machine: its name, its length, and what happens when it passes.

use std::time::{Duration, Instant};

use super::child::Child;
use super::lifecycle::{Input, Reason, State};
use super::{ChildId, Role, Service, StateMachine};

/// For a program to show that it can be a mold.
pub(super) const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a new worker that cannot say when it is ready has to stay alive.
pub(super) const SETTLING_TIME: Duration = Duration::from_secs(1);
const SERVICE_BOOT_TIMEOUT: Duration = Duration::from_secs(60);
/// Redis may have to wait for its predecessor, and then replay a large log.
const REDIS_BOOT_TIMEOUT: Duration = Duration::from_secs(3600);

/// Beyond the timeout: Sidekiq takes up to three more seconds to requeue and unwind its jobs.
const STOP_MARGIN: Duration = Duration::from_secs(5);
/// Beyond the timeout, for a worker whose memory is wanted back.
const RECYCLE_MARGIN: Duration = Duration::from_secs(2);
const SERVICE_STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// Redis syncs its log before it exits.
const REDIS_STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// A process that survives KILL for this long is stuck in the kernel.
pub(super) const ABANDON_AFTER: Duration = Duration::from_secs(10);

/// After a pause of the whole machine every worker looks silent; this lets a healthy one speak up.
pub(super) const SECOND_LOOK: Duration = Duration::from_secs(2);

/// Between the failures of one instance.
pub(super) const RETRY_DELAY: Doubling =
    Doubling { first: Duration::from_millis(500), max: Duration::from_secs(30) };
/// A child that was ready for this long had recovered, and its instance's back-off starts over.
pub(super) const RECOVERED_AFTER: Duration = Duration::from_secs(10);
/// For workers that are over a memory limit from their first check, which a new one will be too.
pub(super) const MEMORY_EXEMPTION: Doubling =
    Doubling { first: Duration::from_secs(5), max: Duration::from_secs(300) };

/// A child's timers, in the order in which they fire. An instance has one more, its back-off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Timer {
    /// The end of the time that its [`State`] allows.
    State,
    /// Its report could be overdue by now.
    HealthCheck,
    MaxAge,
    MemoryCheck,
}

pub(super) struct Doubling {
    first: Duration,
    pub(super) max: Duration,
}

impl Doubling {
    /// Nothing with no `repeats`, then the first length, doubled each time.
    pub(super) fn after(&self, repeats: u32) -> Duration {
        repeats
            .checked_sub(1)
            .map_or(Duration::ZERO, |n| self.max.min(self.first * (1 << n.min(16))))
    }
}

impl Role {
    pub(super) fn boot_timeout(&self) -> Duration {
        match self.group() {
            Some(group) => group.boot_timeout,
            None if self.is(Service::Redis) => REDIS_BOOT_TIMEOUT,
            None => SERVICE_BOOT_TIMEOUT,
        }
    }
}

impl Child {
    /// From quiet to TERM; `None` if it cannot be made quiet.
    pub(super) fn time_to_drain(&self, reason: Reason) -> Option<Duration> {
        let group = self.worker().filter(|group| group.quiet_signal.is_some())?;
        Some(match reason {
            Reason::SoftLimit | Reason::HardLimit | Reason::Age => group.watchdog.shutdown_wait,
            Reason::Deploy | Reason::Rollback | Reason::Resize => {
                group.drain_timeout.unwrap_or(self.timeout())
            }
            Reason::Crash | Reason::Hung | Reason::Shutdown => Duration::ZERO,
        })
    }

    /// From TERM to KILL.
    pub(super) fn time_to_stop(&self, reason: Reason) -> Duration {
        match (&self.role, reason) {
            (Role::Worker { .. }, Reason::SoftLimit | Reason::HardLimit | Reason::Age) => {
                self.timeout() + RECYCLE_MARGIN
            }
            (Role::Worker { .. }, _) => self.timeout() + STOP_MARGIN,
            (Role::Service(Service::Redis), _) => REDIS_STOP_TIMEOUT,
            (Role::Mold(_) | Role::Service(_), _) => SERVICE_STOP_TIMEOUT,
        }
    }

    fn due(&self, timer: Timer) -> Option<Instant> {
        match timer {
            Timer::State => self.state.deadline(),
            Timer::HealthCheck => Some(self.health?.check_at).filter(|_| self.state.is_working()),
            Timer::MaxAge => {
                let max_age = self.worker()?.watchdog.max_age?;
                Some(self.ready_at? + max_age).filter(|_| self.state == State::Ready)
            }
            Timer::MemoryCheck => self.memory.next_check.filter(|_| self.state.is_fetching()),
        }
    }
}

impl StateMachine {
    /// When [`poll`](Self::poll) next has something to do, if no event comes first.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let due = |timer: &Timer| self.children.values().filter_map(|c| c.due(*timer)).min();
        let back_offs = self.instances.values().filter_map(|instance| instance.not_before);
        self.timers().iter().filter_map(due).chain(back_offs.filter(|at| *at > self.now)).min()
    }

    /// The longest that a stop of the whole cluster can take from now.
    pub(super) fn time_to_shut_down(&self) -> Duration {
        let has_redis = self.children.values().any(|child| child.role.is(Service::Redis));
        let redis = if has_redis { REDIS_STOP_TIMEOUT } else { Duration::ZERO };
        self.longest_timeout() + STOP_MARGIN + ABANDON_AFTER + SERVICE_STOP_TIMEOUT * 2 + redis
    }

    fn timers(&self) -> &'static [Timer] {
        match self.is_up() {
            true => &[Timer::State, Timer::HealthCheck, Timer::MaxAge, Timer::MemoryCheck],
            false => &[Timer::State],
        }
    }

    pub(super) fn fire_timers(&mut self) {
        let now = self.now;
        for timer in self.timers() {
            let is_due = |child: &Child| child.due(*timer).is_some_and(|at| at <= now);
            for id in self.children_where(is_due) {
                // An earlier child's failure may have moved this one on.
                if self.children.get(&id).is_some_and(is_due) {
                    self.fire(*timer, id);
                }
                if *timer == Timer::HealthCheck {
                    break;
                }
            }
        }
    }

    fn fire(&mut self, timer: Timer, id: ChildId) {
        match timer {
            Timer::State => self.apply(id, Input::Deadline),
            Timer::HealthCheck => self.read_all_reports(),
            Timer::MaxAge => self.on_max_age(id),
            Timer::MemoryCheck => self.check_memory(id),
        }
    }
}
