//! Hears what children say, and reaps those that end.

use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;

use cluster_protocol::mold;
use cluster_protocol::report::NUDGE;
use nix::poll::{PollFd, PollFlags};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, getpid};

use super::channel::Channel;
use super::sidekiq::{self, Sidekiq};
use super::{Runtime, sys};
use crate::state_machine::{ChildId, Event, ExitCause, Role, Service};

const MAX_MOLD_LINE_BYTES: usize = 64 << 10;
/// A child that floods its sockets gets this many reads before the others have their turn.
const MESSAGES_PER_TURN: usize = 1024;

/// The shell's side of a child that has not ended yet.
pub(super) struct Process {
    pub(super) role: Role,
    pub(super) pid: Option<i32>,
    /// The mold that forks it.
    pub(super) origin: Option<ChildId>,
    pub(super) notify: Option<UnixDatagram>,
    /// A mold's end of the protocol, until it hangs up.
    pub(super) orders: Option<Channel>,
    pub(super) sidekiq: Sidekiq,
}

impl Process {
    pub(super) fn interests(&self) -> impl Iterator<Item = PollFd<'_>> {
        let orders = self.orders.as_ref().and_then(|channel| channel.interest(true));
        let notify =
            self.notify.iter().map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN));
        orders.into_iter().chain(notify)
    }
}

impl Runtime {
    pub(super) fn listen_to(&mut self, id: ChildId) {
        self.listen_to_mold(id);
        let mut datagram = [0; 4096];
        for _ in 0..MESSAGES_PER_TURN {
            let Some(process) = self.children.get(&id) else { return };
            let Some(Ok(length)) = process.notify.as_ref().map(|s| s.recv(&mut datagram)) else {
                return;
            };
            // A forked worker says who it is before anything else, but on its mold's socket.
            if let (None, Some(mold)) = (process.pid, process.origin) {
                self.listen_to_mold(mold);
            }
            for line in String::from_utf8_lossy(&datagram[..length]).lines() {
                match line.trim() {
                    "READY=1" => self.on_ready(id),
                    "WATCHDOG=1" => self.tell_machine(Event::Pinged(id)),
                    NUDGE => self.tell_machine(Event::Nudged(id)),
                    other => {
                        if let Some(pid) = other.strip_prefix(sidekiq::HELLO) {
                            self.on_launcher_hello(id, pid.parse().ok());
                        }
                    }
                }
            }
        }
    }

    fn listen_to_mold(&mut self, id: ChildId) {
        for _ in 0..MESSAGES_PER_TURN {
            let Some(process) = self.children.get_mut(&id) else { return };
            let Some(channel) = &mut process.orders else { return };
            // A failed write shows as the end of input, after whatever was still to be read.
            let _ = channel.flush();
            match channel.next_line(MAX_MOLD_LINE_BYTES) {
                Ok(None) => return,
                Ok(Some(line)) => match serde_json::from_slice(&line) {
                    Ok(event) => self.on_mold_event(id, event),
                    Err(error) => {
                        tracing::warn!(pid = process.pid, %error, "ignoring a line from a mold")
                    }
                },
                Err(_) => process.orders = None,
            }
        }
    }

    fn on_mold_event(&mut self, mold: ChildId, event: mold::Event) {
        match event {
            mold::Event::Hello => {
                self.on_launcher_hello(mold, None);
                self.tell_machine(Event::Greeted(mold));
            }
            mold::Event::Loaded => self.tell_machine(Event::Ready(mold)),
            mold::Event::Forked { id, pid } => {
                let child = ChildId(id);
                // Signals to 0, 1 or a negative pid would reach far more than one worker.
                let is_plausible =
                    pid > 1 && pid != getpid().as_raw() && self.child_with(pid).is_none();
                if is_plausible && self.pending_forks(mold).contains(&child) {
                    self.on_started(child, pid);
                }
            }
            mold::Event::ForkFailed { id, error } => {
                if self.pending_forks(mold).contains(&ChildId(id)) {
                    self.on_ended(ChildId(id), ExitCause::NeverStarted(error));
                }
            }
        }
    }

    fn pending_forks(&self, mold: ChildId) -> Vec<ChildId> {
        let pending =
            self.children.iter().filter(|(_, p)| p.origin == Some(mold) && p.pid.is_none());
        pending.map(|(id, _)| *id).collect()
    }

    fn child_with(&self, pid: i32) -> Option<ChildId> {
        let has_it = |process: &Process| match process.sidekiq {
            Sidekiq::Wrapped(entry) if entry.identity.pid == pid => true,
            _ => process.pid == Some(pid),
        };
        self.children.iter().find(|(_, process)| has_it(process)).map(|(id, _)| *id)
    }

    pub(super) fn on_started(&mut self, child: ChildId, pid: i32) {
        if let Some(process) = self.children.get_mut(&child) {
            process.pid = Some(pid);
        }
        self.update_child_list();
        self.tell_machine(Event::Started { child, pid });
    }

    pub(super) fn reap(&mut self) {
        while let Some((pid, exit)) = sys::peek_at_dead_child() {
            if self.child_with(pid).is_none() {
                // It may be a fork whose announcement is still unread.
                let waiting = self.children.values().filter(|process| process.pid.is_none());
                let molds: Vec<ChildId> = waiting.filter_map(|process| process.origin).collect();
                molds.into_iter().for_each(|mold| self.listen_to_mold(mold));
            }
            let Some(child) = self.child_with(pid) else {
                sys::reap(pid);
                self.on_helper_ended(pid, &exit);
                continue;
            };
            self.listen_to(child);
            let process = self.children.get(&child);
            // A TERM to every process ends a shell at once, while its Sidekiq has jobs to finish.
            if process.is_some_and(|process| process.sidekiq.is_adopted()) {
                sys::reap(pid);
                continue;
            }
            let group = process.and_then(|process| process.pid).unwrap_or(pid);
            let _ = killpg(Pid::from_raw(group), Signal::SIGKILL);
            sys::reap(pid);
            self.on_ended(child, exit);
        }
    }

    pub(super) fn on_ended(&mut self, child: ChildId, exit: ExitCause) {
        if let Some(process) = self.children.remove(&child) {
            if process.role.is(Service::Redis) {
                self.stop_awaiting_redis();
            }
            self.helpers.remember(child, &process);
        }
        self.update_child_list();
        let holds_claims =
            self.resources.run_dir.report(child).is_some_and(|r| !r.claims.is_empty());
        self.tell_machine(Event::Ended { child, exit, holds_claims });
        for orphan in self.pending_forks(child) {
            self.on_ended(orphan, ExitCause::NeverStarted("its mold has ended".to_owned()));
        }
    }

    pub(super) fn update_child_list(&self) {
        self.child_list.write(self.machine.longest_timeout(), self.children.values());
    }
}
