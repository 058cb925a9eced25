//! Processes that die, freeze or come late.

use cluster_test_support::{Signal, is_alive, signal, until};
use nix::unistd::Pid;

use crate::fleet::{Fleet, SOON};
use crate::host::Host;
use crate::{journal, now};

pub(super) fn kill(pid: i32) {
    signal(pid, Signal::SIGKILL);
    // A zombie is not enough: until it is reaped, its parent still calls it ready.
    until("the child's end", || nix::sys::signal::kill(Pid::from_raw(pid), None).is_err());
}

pub(super) fn kill_workers(host: &Host, groups: &[&str]) -> Vec<i32> {
    let workers: Vec<i32> = groups.iter().map(|group| host.worker(group)).collect();
    workers.iter().copied().for_each(kill);
    workers
}

/// The next parent starts at once, while the old workers go on with their jobs.
pub(super) fn kill_parent(host: &mut Host) {
    let port_holders = [host.parent().pid(), host.services("exporter")[0]];
    host.parent().signal(Signal::SIGKILL);
    until("the parent's death", || !port_holders.into_iter().any(is_alive));
    host.launch();
}

pub(super) fn kill_host(host: &mut Host) -> Vec<i32> {
    let workers = host.workers();
    host.kill();
    host.launch();
    workers
}

pub(super) fn freeze(fleet: &Fleet, host: &Host) -> Vec<i32> {
    let workers = host.workers();
    workers.iter().for_each(|pid| signal(*pid, Signal::SIGSTOP));
    expect_leases_to_lapse(fleet, &workers);
    workers.iter().for_each(|pid| signal(*pid, Signal::SIGCONT));
    workers
}

pub(super) fn expect_leases_to_lapse(fleet: &Fleet, workers: &[i32]) {
    fleet.expect_within(SOON, "the silent workers' jobs to be recovered", || {
        !fleet.leases().keys().any(|pid| workers.contains(pid))
    });
}

/// The mold forks a Rust worker only after the parent has given that worker up.
pub(super) fn fork_late(host: &Host) -> Vec<i32> {
    let is_rust = |pid: &i32| {
        let program = std::fs::read_link(format!("/proc/{pid}/exe")).unwrap();
        program.to_string_lossy().contains("/cluster-worker")
    };
    let mold = host.services("mold").into_iter().find(is_rust).unwrap();
    let (began, given_up) = (now(), host.parent().events("boot_timeout").len());
    signal(mold, Signal::SIGSTOP);
    let mut victims = kill_workers(host, &["rust"]);
    host.parent().wait_for_events("boot_timeout", given_up + 1);
    // The parent may have given up the mold as well.
    let _ = nix::sys::signal::kill(Pid::from_raw(mold), Signal::SIGCONT);
    host.wait_until_healthy();

    // The late one may have begun a job before the parent killed it.
    let attempts = journal::attempts(&journal::read()).into_values().flatten();
    let recent = attempts.filter(|attempt| attempt.start > began).map(|attempt| attempt.pid);
    victims.extend(recent.filter(|pid| !is_alive(*pid)));
    victims
}
