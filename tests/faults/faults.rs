//! The faults, and the record that each leaves for the audit.

use std::fmt;
use std::thread::sleep;
use std::time::Duration;

use cluster_test_support::{Signal, eventually, is_alive, signal, until};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::audit::runs;
use crate::fleet::{Fleet, Host, LEASE};
use crate::load::Producer;
use crate::now;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// Of this group.
    KillWorker(&'static str),
    KillParent,
    KillHost,
    KillExporter,
    /// A host's workers, for longer than their leases.
    Freeze,
    RestartRedis,
    CutConnections,
    Failover,
    UncleanFailover,
    RollingRestart,
}

impl Kind {
    pub(crate) const ALL: [Self; 11] = [
        Self::KillWorker("ruby"),
        Self::KillWorker("rust"),
        Self::KillParent,
        Self::KillHost,
        Self::KillExporter,
        Self::Freeze,
        Self::RestartRedis,
        Self::CutConnections,
        Self::Failover,
        Self::UncleanFailover,
        Self::RollingRestart,
    ];
}

pub(crate) struct Fault {
    pub kind: Kind,
    /// The workers that it killed or froze.
    pub victims: Vec<i32>,
    pub began: f64,
    pub ended: f64,
}

impl Fault {
    /// Kills a stock Sidekiq while it runs job 0, so that there is a loss for the audit to find.
    pub(crate) fn kill_the_control(fleet: &mut Fleet, producer: &mut Producer) -> Self {
        fleet.wait_until_healthy();
        producer.push_the_control();
        let pid = eventually("job 0 run", || Some(runs(&fleet.journal()).get(&0)?[0].pid));
        let began = now();
        Self { kind: Kind::KillWorker("stock"), victims: kill_child(pid), began, ended: now() }
    }

    pub(crate) fn inject(kind: Kind, fleet: &mut Fleet, random: &mut fastrand::Rng) -> Self {
        let Fleet { hosts, servers } = fleet;
        let host = random.choice(hosts).unwrap();
        let (began, mut victims) = (now(), Vec::new());
        match kind {
            Kind::KillWorker(group) => victims = kill_child(host.worker(group)),
            // Its workers are told at once, and have time to finish their jobs.
            Kind::KillParent => host.restart_after(|cluster| cluster.signal(Signal::SIGKILL)),
            Kind::KillHost => victims = kill_host(host),
            Kind::KillExporter => drop(kill_child(host.cluster.service("exporter"))),
            Kind::Freeze => victims = freeze(host),
            Kind::RestartRedis => servers.restart(),
            Kind::CutConnections => servers.cut_connections(),
            Kind::Failover => servers.fail_over(),
            Kind::UncleanFailover => servers.fail_over_uncleanly(),
            Kind::RollingRestart => drop(host.app.ctl(&["restart"]).succeeds()),
        }
        Self { kind, victims, began, ended: now() }
    }
}

fn kill_child(pid: i32) -> Vec<i32> {
    signal(pid, Signal::SIGKILL);
    until("the child's death", || !is_alive(pid));
    vec![pid]
}

/// Everything is stopped first, so that no process can react to the death of another.
fn kill_host(host: &mut Host) -> Vec<i32> {
    let workers = host.cluster.workers();
    host.restart_after(|cluster| {
        for which in [Signal::SIGSTOP, Signal::SIGKILL] {
            for pid in cluster.family() {
                // It may have ended by itself since it was listed.
                let _ = kill(Pid::from_raw(pid), which);
            }
        }
    });
    workers
}

fn freeze(host: &Host) -> Vec<i32> {
    let workers = host.cluster.workers();
    workers.iter().for_each(|pid| signal(*pid, Signal::SIGSTOP));
    sleep(LEASE + Duration::from_millis(1500));
    workers.iter().for_each(|pid| signal(*pid, Signal::SIGCONT));
    workers
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::KillWorker(group) => return write!(f, "killed {group} worker"),
            Self::KillParent => "killed parent",
            Self::KillHost => "killed host",
            Self::KillExporter => "killed exporter",
            Self::Freeze => "frozen workers",
            Self::RestartRedis => "Redis restart",
            Self::CutConnections => "cut connections",
            Self::Failover => "failover",
            Self::UncleanFailover => "unclean failover",
            Self::RollingRestart => "rolling restart",
        })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, for {:.1} s", self.kind, self.ended - self.began)
    }
}
