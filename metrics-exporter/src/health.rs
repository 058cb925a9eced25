//! What `/liveness` and `/readiness` answer.

use std::io;

use cluster_protocol::control::{ChildState, ClusterState, Status};

use crate::http::{self, Reply};

/// Good or bad, each with its reason.
pub(crate) type Health = Result<String, String>;

/// Alive is any cluster whose parent answers: a restart would cure nothing else, and would cut a
/// drain short.
pub(crate) fn liveness(status: &Status) -> Health {
    Ok(format!("the cluster is {}", status.state.name()))
}

pub(crate) fn readiness(status: &Status) -> Health {
    if matches!(status.state, ClusterState::Quiet | ClusterState::Stopping) {
        return Err(format!("the cluster is {}", status.state.name()));
    }
    let has_ready_worker = |group: &str| {
        let mut workers = status.workers.iter();
        workers.any(|worker| worker.group == group && worker.state == ChildState::Ready)
    };
    let groups = status.groups.iter().map(|group| group.name.as_str());
    match groups.filter(|group| !has_ready_worker(group)).collect::<Vec<_>>()[..] {
        [] => Ok("every group has a ready worker".into()),
        [group] => Err(format!("group {group} has no ready worker")),
        ref groups => Err(format!("groups {} have no ready worker", groups.join(", "))),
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
