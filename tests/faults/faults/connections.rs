//! Packets that are dropped, so that neither end is told.

use std::time::Duration;

use super::processes::expect_leases_to_lapse;
use crate::fleet::{Fleet, SOON};
use crate::host::{Host, LEASE};

/// The time that workers have to follow a failover.
const FOLLOWING: Duration = Duration::from_secs(10);

/// New connections work, so no lease may lapse. If one does, the audit sees a held job run twice.
pub(super) fn silence(fleet: &Fleet, host: &Host) {
    let workers = host.workers();
    fleet.network.silence_connections(&host.machine);
    let beyond_the_old_leases = cluster_store::now() + LEASE.as_secs_f64();
    fleet.expect_within(SOON, "leases to be renewed on new connections", || {
        let leases = fleet.leases();
        workers.iter().all(|pid| leases.get(pid).is_some_and(|end| *end > beyond_the_old_leases))
    });
}

/// When it heals, the kernel may still deliver commands that a worker has long given up.
pub(super) fn partition(fleet: &Fleet, host: &Host) -> Vec<i32> {
    let workers = host.workers();
    let all_say = |is_lost: bool| {
        host.status().workers.iter().all(|worker| worker.redis_lost_at.is_some() == is_lost)
    };
    fleet.network.cut(&host.machine, &fleet.servers.machines());
    expect_leases_to_lapse(fleet, &workers);
    fleet.expect_within(SOON, "the status to show workers without Redis", || all_say(true));
    fleet.network.heal();
    fleet.expect_within(SOON, "the status to show them back", || all_say(false));
    workers
}

pub(super) fn split_brain(fleet: &mut Fleet) {
    fleet.servers.split(&fleet.network);
    fleet.expect_work_within(FOLLOWING);
    fleet.servers.reunite(&fleet.network);
}
