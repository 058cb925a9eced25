//! Finds the Sidekiq behind a command: whether it has the Ruby launcher, and which process it is.
//!
//! A wrapper can drop the variables that load the launcher, and can stay as Sidekiq's parent
//! instead of becoming it.

use std::time::{Duration, Instant};

use nix::unistd::getpid;

use super::Runtime;
use super::descendants::{Entry, ProcessTable};
use crate::plan::{Group, Ready};
use crate::state_machine::{ChildId, Event};

/// The launcher's first message, followed by its pid.
pub(super) const HELLO: &str = "X_LAUNCHER=";

const FIRST_LOOK: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

const NO_LAUNCHER: &str = "runs Sidekiq without the launcher that `cluster` loads through \
    RUBYOPT; its command must pass on RUBYOPT, NOTIFY_SOCKET and the CLUSTER_ variables (add to \
    RUBYOPT, as in RUBYOPT=\"$RUBYOPT --yjit\"), and start Sidekiq 6.4 or later";

#[derive(Default)]
pub(super) enum Sidekiq {
    #[default]
    NotExpected,
    /// A Sidekiq that has lost all our variables says nothing, so the parent has to look for it.
    Unheard { look_at: Instant, pause: Duration, give_up_at: Instant },
    /// The child is Sidekiq itself.
    Launched,
    /// The child is a wrapper, and this descendant is the one to signal and to measure.
    Wrapped(Entry),
}

impl Sidekiq {
    pub(super) fn expected_in(group: &Group) -> Self {
        let (now, pause) = (Instant::now(), FIRST_LOOK);
        match group.launcher {
            Some(_) => {
                Self::Unheard { look_at: now + pause, pause, give_up_at: now + group.boot_timeout }
            }
            None => Self::NotExpected,
        }
    }

    /// The pid of a live Sidekiq below a wrapper.
    pub(super) fn wrapped_pid(&self) -> Option<i32> {
        match self {
            Self::Wrapped(entry) => entry.is_alive().then_some(entry.identity.pid),
            Self::NotExpected | Self::Unheard { .. } | Self::Launched => None,
        }
    }

    /// Whether the wrapper has ended first, and left its Sidekiq to us.
    pub(super) fn is_adopted(&self) -> bool {
        self.wrapped_pid().and_then(Entry::of).is_some_and(|now| now.parent == getpid().as_raw())
    }

    fn next_look(&self) -> Option<Instant> {
        match self {
            Self::Unheard { look_at, .. } => Some(*look_at),
            Self::NotExpected | Self::Launched | Self::Wrapped(_) => None,
        }
    }

    fn postpone_look(&mut self, now: Instant) {
        match self {
            Self::Unheard { give_up_at, .. } if *give_up_at <= now => *self = Self::NotExpected,
            Self::Unheard { look_at, pause, .. } => {
                (*look_at, *pause) = (now + *pause, (*pause * 2).min(LONGEST_PAUSE));
            }
            Self::NotExpected | Self::Launched | Self::Wrapped(_) => {}
        }
    }
}

impl Runtime {
    pub(super) fn on_launcher_hello(&mut self, id: ChildId, pid: Option<i32>) {
        let Some(process) = self.children.get_mut(&id) else { return };
        if !matches!(process.sidekiq, Sidekiq::Unheard { .. }) {
            return;
        }
        // A pid from another PID namespace would name a stranger here.
        let is_below = |entry: &Entry| {
            let mut parents = std::iter::successors(Some(*entry), |entry| Entry::of(entry.parent));
            parents.any(|entry| Some(entry.parent) == process.pid)
        };
        let wrapped = pid.filter(|pid| Some(*pid) != process.pid).and_then(Entry::of);
        process.sidekiq = wrapped.filter(is_below).map_or(Sidekiq::Launched, Sidekiq::Wrapped);
        self.update_child_list();
    }

    /// `READY=1` comes from the launcher if that has said what is in force.
    pub(super) fn on_ready(&mut self, id: ChildId) {
        let Some(process) = self.children.get(&id) else { return };
        let Some(group) = process.role.group() else { return self.tell_machine(Event::Ready(id)) };
        let Some(mut in_force) = self.resources.run_dir.in_force(id) else {
            return match (group.ready, &process.sidekiq) {
                (Ready::Launcher, Sidekiq::Unheard { .. }) => self.on_missing_launcher(id),
                (Ready::Launcher, _) => {}
                (Ready::Started | Ready::Notify, _) => self.tell_machine(Event::Ready(id)),
            };
        };
        if let Some(url) = in_force.redis_url.take() {
            in_force.warnings.extend(self.resources.record_redis(&self.host, group, &url));
        }
        self.tell_machine(Event::Described(id, in_force));
        self.update_child_list();
        self.tell_machine(Event::Ready(id));
    }

    pub(super) fn next_look_for_sidekiq(&self) -> Option<Instant> {
        self.children.values().filter_map(|process| process.sidekiq.next_look()).min()
    }

    /// Sidekiq sets its process title when it starts to fetch, long after the launcher's hello.
    pub(super) fn look_for_sidekiq(&mut self) {
        let now = Instant::now();
        if self.next_look_for_sidekiq().is_none_or(|at| at > now) {
            return;
        }
        let table = ProcessTable::read();
        let unheard = self.children.iter().filter(|(_, child)| child.sidekiq.next_look().is_some());
        for (id, pid) in Vec::from_iter(unheard.map(|(id, child)| (*id, child.pid))) {
            let family = table.trees(|entry| Some(entry.session) == pid);
            let is_running = family.iter().any(|member| has_sidekiqs_title(member.pid));
            self.listen_to(id);
            let Some(process) = self.children.get_mut(&id) else { continue };
            match is_running && process.sidekiq.next_look().is_some() {
                true => self.on_missing_launcher(id),
                false => process.sidekiq.postpone_look(now),
            }
        }
    }

    fn on_missing_launcher(&mut self, id: ChildId) {
        let Some(process) = self.children.get_mut(&id) else { return };
        process.sidekiq = Sidekiq::NotExpected;
        let Some(group) = process.role.group() else { return };
        if group.launcher.as_ref().is_some_and(|launcher| launcher.required) {
            return self.tell_machine(Event::Unfit(id, NO_LAUNCHER.to_owned()));
        }
        let consequence = "Until then it is supervised as a plain command";
        tracing::warn!(
            group = group.name,
            pid = process.pid,
            "worker {NO_LAUNCHER}. {consequence}"
        );
        self.tell_machine(Event::Ready(id));
    }

    /// The process that does the work of the child with this pid.
    pub(super) fn working_pid(&self, pid: i32) -> i32 {
        let child = self.children.values().find(|process| process.pid == Some(pid));
        child.and_then(|process| process.sidekiq.wrapped_pid()).unwrap_or(pid)
    }
}

/// As in `sidekiq 7.3.2 shop [0 of 5 busy]`.
fn has_sidekiqs_title(pid: i32) -> bool {
    let title = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    title.strip_prefix(b"sidekiq ").is_some_and(|rest| rest.first().is_some_and(u8::is_ascii_digit))
}
