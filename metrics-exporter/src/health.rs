//! What `/liveness` and `/readiness` answer.

use std::io;

use cluster_protocol::control::{ChildState, ClusterState, Status, WorkerStatus};

use crate::http::{self, Reply};

/// Good or bad, each with its reason.
pub(crate) type Health = Result<String, String>;

/// Alive is any cluster whose parent answers: a restart would cure nothing else, and would cut a
/// drain short.
pub(crate) fn liveness(status: &Status) -> Health {
    Ok(format!("the cluster is {}", status.state.name()))
}

/// Ready means that every group fetches jobs.
pub(crate) fn readiness(status: &Status) -> Health {
    if matches!(status.state, ClusterState::Quiet | ClusterState::Stopping) {
        return Err(format!("the cluster is {}", status.state.name()));
    }
    let groups_without = |wanted: fn(&WorkerStatus) -> bool| -> Vec<&str> {
        let has = |group: &str| status.workers.iter().any(|it| it.group == group && wanted(it));
        status.groups.iter().map(|group| &*group.name).filter(|group| !has(group)).collect()
    };
    let unready = groups_without(|worker| worker.state == ChildState::Ready);
    let cut_off = groups_without(|it| it.state == ChildState::Ready && it.redis_lost_at.is_none());
    match (&unready[..], &cut_off[..]) {
        ([], []) => Ok("every group has a ready worker".into()),
        ([], [group]) => Err(format!("group {group} cannot reach Redis")),
        ([], groups) => Err(format!("groups {} cannot reach Redis", groups.join(", "))),
        ([group], _) => Err(format!("group {group} has no ready worker")),
        (groups, _) => Err(format!("groups {} have no ready worker", groups.join(", "))),
    }
}

pub(crate) fn answer(health: Health, reply: Reply<'_>) -> io::Result<()> {
    let (code, status, reason) = match health {
        Ok(reason) => (http::OK, "ok", reason),
        Err(reason) => (http::UNAVAILABLE, "failed", reason),
    };
    let body = serde_json::json!({ "status": status, "reason": reason });
    reply.send(code, "application/json", &body.to_string())
}

#[cfg(test)]
mod tests {
    use ChildState::{Booting, Quiet, Ready, Waiting};
    use ClusterState::{Running, Starting, Stopping};

    use super::*;
    use crate::fixtures::{status, worker};

    #[test]
    fn one_worker_that_reaches_redis_keeps_its_group_ready() {
        let cut_off = || WorkerStatus { redis_lost_at: Some(1.0), ..worker("a", 0, Ready) };
        assert!(readiness(&status(Running, vec![cut_off(), worker("a", 1, Ready)])).is_ok());
        let status = status(Running, vec![cut_off(), worker("a", 1, Booting)]);
        assert_eq!(readiness(&status), Err("group a cannot reach Redis".into()));
    }

    #[test]
    fn ready_means_that_every_group_is_fetching() {
        for (cluster, [a, b_old, b_new], expected) in [
            (Running, [Ready, Ready, Booting], Ok("every group has a ready worker")),
            (Running, [Ready, Quiet, Booting], Err("group b has no ready worker")),
            (Starting, [Booting, Waiting, Waiting], Err("groups a, b have no ready worker")),
            (ClusterState::Quiet, [Ready, Ready, Ready], Err("the cluster is quiet")),
            (Stopping, [Ready, Ready, Ready], Err("the cluster is stopping")),
        ] {
            let workers = vec![worker("a", 0, a), worker("b", 1, b_old), worker("b", 1, b_new)];
            let status = status(cluster, workers);
            assert_eq!(readiness(&status), expected.map(Into::into).map_err(Into::into));
            assert!(liveness(&status).is_ok());
        }
    }
}
