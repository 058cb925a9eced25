//! The machine's hands and ears: one thread that waits in one place, turns what happens into
//! events, and carries out actions.
//!
//! It never starts a thread, so it can fork at any time, and it never waits for anything but its
//! one `ppoll`: whatever could block is an [helper](helpers) for a short-lived child.

mod channel;
mod children;
mod control;
mod descendants;
mod environment;
mod guard;
mod helpers;
mod launch;
mod memory;
mod pidfile;
mod private_redis;
mod recovery;
mod resources;
mod run_dir;
mod sidekiq;
mod sys;
mod systemd;
mod title;

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::Instant;

use anyhow::Context;
use cluster_protocol::control::{Reply, Request};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getpid};

use self::children::Process;
use self::control::ControlServer;
use self::descendants::{PreexistingChildren, ProcessTable};
use self::guard::ChildList;
use self::helpers::Helpers;
use self::resources::Resources;
pub(crate) use self::sys::Signals;
use self::systemd::Systemd;
pub(crate) use self::title::hide_passwords;
use crate::args::Args;
use crate::plan::{Host, Plan};
use crate::state_machine::{
    Action, ChildId, ClientId, Event, Order, Outcome, PlanUpdate, Service, StateMachine,
};

pub(crate) struct Runtime {
    args: Args,
    host: Host,
    machine: StateMachine,
    signals: Signals,
    control: ControlServer,
    systemd: Systemd,
    children: BTreeMap<ChildId, Process>,
    helpers: Helpers,
    child_list: ChildList,
    preexisting: PreexistingChildren,
    /// Read at most once for each batch of actions.
    process_table: Option<ProcessTable>,
    /// Clients that wait for the cluster to stop.
    stop_waiters: Vec<ClientId>,
    resources: Resources,
}

/// What a descriptor in the poll set belongs to.
enum Source {
    Signals,
    Control,
    Child(ChildId),
}

impl Runtime {
    /// Takes hold of everything that the cluster needs. On failure nothing is left behind.
    pub(crate) fn prepare(args: Args, plan: Plan, signals: Signals) -> anyhow::Result<Self> {
        let Plan { groups, policy, host, catalog_json, jobs_json, provisional, warnings } = plan;
        sys::become_parent().context("cannot become a subreaper")?;
        let child_list = ChildList::new().context("cannot create a file in memory")?;
        let (mut resources, listener) = Resources::acquire(&host, &catalog_json, &jobs_json)?;
        resources.record_groups(&host, &groups).context("cannot write to the state directory")?;
        // A provisional plan is made again, and warns then.
        for warning in warnings.iter().filter(|_| !provisional) {
            tracing::warn!("{warning}");
        }
        let services = [
            Some(Service::Guard),
            host.private_redis.as_ref().map(|_| Service::Redis),
            host.exporter.as_ref().map(|_| Service::Exporter),
            host.admin.as_ref().map(|_| Service::Admin),
        ];
        let services: Vec<Service> = services.into_iter().flatten().collect();
        let update = PlanUpdate { groups, policy, warnings: Vec::new() };
        Ok(Self {
            args,
            host,
            machine: StateMachine::new(update, &services, provisional, Instant::now()),
            signals,
            control: ControlServer::new(listener),
            systemd: Systemd::from_env(),
            children: BTreeMap::new(),
            helpers: Helpers::default(),
            child_list,
            preexisting: PreexistingChildren::read(),
            process_table: None,
            stop_waiters: Vec::new(),
            resources,
        })
    }

    pub(crate) fn run(mut self) -> Outcome {
        let state_dir = self.host.state_dir.path().display();
        tracing::info!(pid = getpid().as_raw(), %state_dir, "cluster starting");
        sys::return_free_memory();
        // A stop that came during planning needs no worker to be started first.
        self.read_signals();
        loop {
            if let Some(outcome) = self.act() {
                self.finish(outcome);
                return outcome;
            }
            self.wait();
        }
    }

    fn tell_machine(&mut self, event: Event) {
        self.machine.handle(event, Instant::now());
    }

    /// Carries out actions until the machine has no more, or says to exit.
    fn act(&mut self) -> Option<Outcome> {
        loop {
            let actions = self.machine.poll(Instant::now());
            if actions.is_empty() && !self.start_clearing() {
                self.systemd.keep_informed(|| self.machine.summary());
                return None;
            }
            for action in actions {
                if let Some(outcome) = self.perform(action) {
                    return Some(outcome);
                }
            }
            self.process_table = None;
        }
    }

    fn perform(&mut self, action: Action) -> Option<Outcome> {
        match action {
            Action::Start { child, role, mold } => self.start(child, role, mold),
            // A signal fails only for a process that is gone, which reaping will show.
            Action::Signal { pid, signal } => {
                let _ = kill(Pid::from_raw(self.working_pid(pid)), signal);
            }
            Action::SignalGroup { pid, signal } => signal_group(pid, signal),
            Action::Mark(child, marker) => self.resources.run_dir.mark(child, marker),
            Action::ReadReport(child) => {
                let activity = self.resources.run_dir.activity(child);
                self.tell_machine(Event::Reported { child, activity });
            }
            Action::Measure { child, pid, watchdog } => {
                let pid = if watchdog.subprocesses { pid } else { self.working_pid(pid) };
                if let Some(bytes) = memory::measure(pid, &watchdog, &mut self.process_table) {
                    self.tell_machine(Event::Measured { child, bytes });
                }
            }
            Action::LogBreach(child, breach) => {
                if let Some(process) = self.children.get(&child) {
                    memory::log_breach(process, &breach, self.resources.run_dir.report(child));
                }
            }
            Action::Clear { child, blame } => self.clear(child, blame),
            Action::Plan => self.start_planning(),
            Action::Reply(client, reply) => self.control.reply(client, &reply),
            Action::AnnounceReady => {
                tracing::info!("cluster ready");
                self.systemd.send("READY=1");
                self.recover_earlier_runs();
                sys::return_free_memory();
            }
            Action::AnnounceStopping(within) => {
                self.systemd.send("STOPPING=1");
                self.systemd.send(&format!("EXTEND_TIMEOUT_USEC={}", within.as_micros()));
            }
            Action::Exit(outcome) => return Some(outcome),
        }
        None
    }

    /// Sleeps until something happens or is due, and tells the machine what happened.
    fn wait(&mut self) {
        let mut sources = vec![Source::Signals];
        let mut fds = vec![PollFd::new(self.signals.as_fd(), PollFlags::POLLIN)];
        fds.extend(self.control.interests());
        sources.resize_with(fds.len(), || Source::Control);
        for (id, process) in &self.children {
            fds.extend(process.interests());
            sources.resize_with(fds.len(), || Source::Child(*id));
        }
        let deadlines = [
            self.machine.deadline(),
            self.control.deadline(),
            self.systemd.deadline(),
            self.next_look_for_sidekiq(),
        ];
        let deadline = deadlines.into_iter().flatten().min();
        let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()).into());
        if let Err(error) = ppoll(&mut fds, timeout, None)
            && error != Errno::EINTR
        {
            tracing::error!(%error, "cannot wait for events");
        }
        let is_ready: Vec<bool> = fds.iter().map(|fd| fd.any().unwrap_or(true)).collect();

        // Signals come before deaths: a child that a shared TERM has ended is no failure.
        let mut has_deaths = false;
        let mut has_clients = self.control.deadline().is_some();
        for (source, _) in sources.into_iter().zip(is_ready).filter(|(_, ready)| *ready) {
            match source {
                Source::Signals => has_deaths = self.read_signals(),
                Source::Control => has_clients = true,
                Source::Child(id) => self.listen_to(id),
            }
        }
        if has_deaths {
            self.reap();
        }
        self.look_for_sidekiq();
        if has_clients {
            for (client, request) in self.control.serve() {
                self.on_request(client, request);
            }
        }
    }

    /// Returns whether a child has ended.
    fn read_signals(&mut self) -> bool {
        let mut has_deaths = false;
        while let Some(signal) = self.signals.next() {
            match signal {
                Signal::SIGCHLD => has_deaths = true,
                signal => self.tell_machine(Event::Signal(signal)),
            }
        }
        has_deaths
    }

    fn on_request(&mut self, client: ClientId, request: Request) {
        match request {
            Request::Status => {
                let read_report = |child| self.resources.run_dir.report(child);
                let mut status =
                    self.machine.status(getpid().as_raw(), Instant::now(), read_report);
                for worker in &mut status.workers {
                    worker.pid = worker.pid.map(|pid| self.working_pid(pid));
                }
                self.control.reply(client, &Reply::Status(status));
            }
            Request::Quiet => self.tell_machine(Event::Quiet(client)),
            Request::Stop => {
                self.stop_waiters.push(client);
                self.tell_machine(Event::Stop);
            }
            Request::Restart { group } => {
                self.tell_machine(Event::Order(client, Order::Restart { group }));
            }
            Request::Scale { group, processes } => {
                self.tell_machine(Event::Order(client, Order::Scale { group, processes }));
            }
        }
    }

    fn finish(mut self, outcome: Outcome) {
        self.preexisting.kill_all_others();
        drop(self.resources);
        tracing::info!(status = outcome.exit_status(), "cluster stopped");
        for client in self.stop_waiters {
            self.control.reply(client, &Reply::Done { message: "stopped".to_owned() });
        }
    }
}

fn signal_group(pid: i32, signal: Signal) {
    let pid = Pid::from_raw(pid);
    // A child that we have only just forked has no group yet.
    let _ = killpg(pid, signal).or_else(|_| kill(pid, signal));
}
