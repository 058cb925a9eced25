//! A state directory that is deleted, and disks that are full.

use cluster_test_support::Signal;
use serde_json::json;

use super::processes::kill_workers;
use crate::fleet::{Fleet, SOON};
use crate::host::Host;
use crate::journal;
use crate::load::PRIVATE;

/// With their padding, so many jobs need more than the rest of a file's last page.
const JOBS_FOR_A_FULL_DISK: usize = 8;

/// Afterwards two workers crash: their jobs must be requeued, and their replacements must boot.
pub(super) fn delete_state_dir(fleet: &Fleet, host: &Host) -> Vec<i32> {
    let (before, path) = (host.workers(), host.state_dir().path().to_owned());
    // This fails if the parent is already writing the directory again.
    let _ = std::fs::remove_dir_all(path);
    fleet.expect_within(SOON, "clusterctl to find the cluster", || {
        ["status", "queues"].iter().all(|verb| host.ctl(&[verb]).status.success())
    });

    // A worker whose reports no longer arrive would be declared hung, though only after a minute.
    let held = fleet.producer.push_held(&host.own_queues());
    fleet.expect_within(SOON, "the workers' reports to reach the parent", || {
        let workers = host.status().workers.into_iter();
        let running: Vec<_> = workers.flat_map(|worker| worker.running_jobs).flatten().collect();
        held.iter().all(|number| running.iter().any(|job| job.jid == format!("{number:024x}")))
    });
    journal::release(&held);
    fleet.expect("the same workers", host.workers() == before);
    kill_workers(host, &["ruby", "rust"])
}

/// Work goes on, whether or not a restart succeeds without room for its files.
pub(super) fn fill(fleet: &Fleet, host: &Host, random: &mut fastrand::Rng) {
    host.fill_disk();
    fleet.expect_work_within(SOON);
    let restart = host.ctl(&["restart", if random.bool() { "ruby" } else { "rust" }]);
    println!("{}{}", restart.stdout, restart.stderr);
    fleet.expect_work_within(SOON);
    host.free_disk();
}

/// Jobs are enqueued while the disk is full, and then the host crashes. The audit expects each one
/// that `clusterctl enqueue` has confirmed.
pub(super) fn fill_private_redis(fleet: &mut Fleet) {
    let Fleet { private: host, producer, .. } = fleet;
    let enqueue = |host: &Host| {
        producer.push_privately(|number| {
            let args = json!([number, 0, "padding ".repeat(200)]).to_string();
            host.ctl(&["enqueue", "NumberedJob", &args, "--queue", PRIVATE]).status.success()
        })
    };
    host.launch();
    host.wait_until_healthy();
    host.ctl(&["pause", PRIVATE]).succeeds();
    let mut confirmed = vec![enqueue(host).expect("a job is taken while there is room")];
    host.fill_disk();
    confirmed.extend((0..JOBS_FOR_A_FULL_DISK).map_while(|_| enqueue(host)));
    host.kill();

    host.free_disk();
    host.launch();
    host.wait_until_healthy();
    host.ctl(&["unpause", PRIVATE]).succeeds();
    // The worker has one thread, so the others have run before this one, or never will.
    let last = enqueue(host).expect("a job is taken once there is room again");
    println!("confirmed {confirmed:?} and {last}");
    fleet.expect_within(SOON, "the private queue to run", || journal::all("done", &[last]));
    fleet.private.parent().signal(Signal::SIGTERM);
    let has_ended = fleet.private.exits_cleanly() && fleet.private.machine.processes().is_empty();
    fleet.expect("the private cluster to stop and leave no process", has_ended);
}
