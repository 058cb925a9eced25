//! Statuses for the unit tests.

use cluster_protocol::control::{ChildState, ClusterState, GroupStatus, Status, WorkerStatus};

pub(crate) fn worker(group: &str, worker_id: u32, state: ChildState) -> WorkerStatus {
    WorkerStatus {
        group: group.into(),
        worker_id,
        pid: None,
        state,
        uptime_seconds: 1.0,
        restarts: Default::default(),
        strikes: 0,
        redis_lost_at: None,
        running_jobs: None,
    }
}

/// A cluster with the groups of these workers, and this process as its parent.
pub(crate) fn status(state: ClusterState, workers: Vec<WorkerStatus>) -> Status {
    let group = |worker: &WorkerStatus| GroupStatus {
        name: worker.group.clone(),
        queues: vec!["default".into()],
        processes: 1,
        concurrency: 5,
        memory_limit: None,
        timeout_seconds: 25.0,
        capsules: Vec::new(),
        scaling: None,
    };
    let mut groups: Vec<GroupStatus> = workers.iter().map(group).collect();
    groups.dedup();
    let pid = std::process::id() as i32;
    let (services, changes) = Default::default();
    Status { pid, state, uptime_seconds: 1.0, groups, workers, services, changes }
}
