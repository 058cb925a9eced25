//! One process, and the states that it goes through.

use std::fmt;
use std::rc::Rc;
use std::time::{Duration, Instant};

use cluster_protocol::in_force::InForce;
use nix::sys::signal::Signal;

use super::health::Pulse;
use super::slot::{Role, SlotId};
use super::watchdog::Watch;
use crate::plan::Group;

/// Logs an event about a child, naming it the same way every time.
macro_rules! log_child {
    ($level:ident, $child:expr, $($rest:tt)+) => {
        tracing::$level!(
            worker_id = $child.role.worker_name(),
            group = $child.role.group().map(|group| group.name.as_str()),
            pid = $child.pid,
            $($rest)+
        )
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// An unknown program that has yet to show that it can be a mold.
    Greeting {
        deadline: Instant,
    },
    Booting {
        deadline: Instant,
    },
    /// A replacement that cannot say when it is ready: it is if it lives until then.
    Settling {
        until: Instant,
    },
    Ready,
    /// Quiet, and finishing its jobs.
    Draining {
        term_at: Instant,
    },
    Stopping {
        kill_at: Instant,
    },
    Killed {
        abandon_at: Instant,
    },
    Ended {
        holds_claims: bool,
    },
    Clearing {
        holds_claims: bool,
    },
}

impl State {
    pub(super) fn deadline(self) -> Option<Instant> {
        match self {
            Self::Greeting { deadline: at }
            | Self::Booting { deadline: at }
            | Self::Settling { until: at }
            | Self::Draining { term_at: at }
            | Self::Stopping { kill_at: at }
            | Self::Killed { abandon_at: at } => Some(at),
            Self::Ready | Self::Ended { .. } | Self::Clearing { .. } => None,
        }
    }

    pub(super) fn is_booting(self) -> bool {
        matches!(self, Self::Greeting { .. } | Self::Booting { .. } | Self::Settling { .. })
    }

    /// Ready or draining: it handles signals, and should be reporting.
    pub(super) fn is_working(self) -> bool {
        matches!(self, Self::Ready | Self::Draining { .. })
    }

    /// Once a process has ended, its pid may belong to a stranger.
    pub(super) fn is_alive(self) -> bool {
        !matches!(self, Self::Ended { .. } | Self::Clearing { .. })
    }
}

/// Why a child leaves its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    Crash,
    Hung,
    Memory,
    Age,
    /// A rolling restart or a resize.
    Deploy,
    Shutdown,
}

impl Reason {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Crash => "crash",
            Self::Hung => "hung",
            Self::Memory => "memory",
            Self::Age => "age",
            Self::Deploy => "deploy",
            Self::Shutdown => "shutdown",
        }
    }
}

pub(super) struct Child {
    pub(super) slot: SlotId,
    pub(super) role: Role,
    /// `None` until the shell, or a mold, has made the process.
    pub(super) pid: Option<i32>,
    pub(super) state: State,
    pub(super) started_at: Instant,
    pub(super) ready_at: Option<Instant>,
    /// Set once it no longer holds its slot; from then on its end is no failure.
    pub(super) leaving: Option<Reason>,
    pub(super) quiet: bool,
    /// Signals that came while it was booting, and would have killed or suspended it.
    pub(super) held_signals: Vec<Signal>,
    /// What a Sidekiq worker really runs with, once it has said so.
    pub(super) in_force: Option<Rc<InForce>>,
    pub(super) pulse: Option<Pulse>,
    pub(super) watch: Watch,
}

impl Child {
    pub(super) fn new(slot: SlotId, role: Role, state: State, now: Instant) -> Self {
        Self {
            slot,
            role,
            pid: None,
            state,
            started_at: now,
            ready_at: None,
            leaving: None,
            quiet: false,
            held_signals: Vec::new(),
            in_force: None,
            pulse: None,
            watch: Watch::default(),
        }
    }

    /// Its group, if it is a worker.
    pub(super) fn worker(&self) -> Option<&Group> {
        self.role.spec().map(|spec| &spec.group)
    }

    /// How long a worker gives its jobs after TERM.
    pub(super) fn timeout(&self) -> Duration {
        let reported = self.in_force.as_ref().and_then(|in_force| in_force.timeout());
        reported.or(self.worker().map(|group| group.timeout)).unwrap_or_default()
    }

    /// Whether the way it ended counts against the jobs that it held.
    pub(super) fn is_to_blame(&self) -> bool {
        matches!(self.leaving, Some(Reason::Crash | Reason::Hung))
            || self.watch.is_over_hard_limit()
    }
}

impl fmt::Display for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.role.worker_name().unwrap_or_else(|| self.role.kind().to_owned()))?;
        match (self.role.group(), self.pid) {
            (Some(group), Some(pid)) => write!(f, " (group {}, pid {pid})", group.name),
            (Some(group), None) => write!(f, " (group {})", group.name),
            (None, Some(pid)) => write!(f, " (pid {pid})"),
            (None, None) => Ok(()),
        }
    }
}
