//! Three clusters on one Redis, and what they leave behind.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use cluster_protocol::control::ChildState;
use cluster_store::keys;
use cluster_test_support::{App, Cluster, PATIENCE, app, free_port, until};
use serde_json::Value;

use crate::load::Queue;
use crate::servers::Servers;

/// How long a silent worker keeps its claims.
pub(crate) const LEASE: Duration = Duration::from_secs(4);

const HOSTS: usize = 3;
/// The groups `ruby` and `rust` have one each.
const OWNERS_PER_HOST: usize = 2;

pub(crate) struct Fleet {
    pub hosts: Vec<Host>,
    pub servers: Servers,
}

pub(crate) struct Host {
    pub cluster: Cluster,
    pub app: App,
    redis_url: String,
}

/// The state of things after the last cluster has stopped.
#[derive(Default)]
pub(crate) struct Ending {
    pub journal: String,
    /// The jobs that were set aside because their process died under them three times.
    pub set_aside: BTreeSet<u64>,
    /// Processes and Redis keys that should be gone.
    pub leftovers: Vec<String>,
}

impl Host {
    fn launch(redis_url: String) -> Self {
        let app = app!();
        app.copy_from("tests/faults/app");
        Self { cluster: launch(&app, &redis_url), app, redis_url }
    }

    /// Starts the cluster again, once `end` has made the old one go.
    pub(crate) fn restart_after(&mut self, end: impl FnOnce(&Cluster)) {
        end(&self.cluster);
        until("the old cluster's end", || self.cluster.family().is_empty());
        self.cluster = launch(&self.app, &self.redis_url);
    }

    pub(crate) fn worker(&self, group: &str) -> i32 {
        let workers = self.cluster.status().workers;
        workers.iter().find(|worker| worker.group == group).and_then(|it| it.pid).unwrap()
    }

    fn wait_until_healthy(&self) {
        self.cluster.wait_for_event("cluster ready");
        until("every child ready", || {
            let status = self.cluster.status();
            let workers = status.workers.iter().map(|worker| worker.state);
            let mut states = workers.chain(status.services.iter().map(|service| service.state));
            states.all(|state| state == ChildState::Ready)
        });
    }
}

fn launch(app: &App, redis_url: &str) -> Cluster {
    let exporter = format!("127.0.0.1:{}", free_port());
    let mut command = app.cluster(&["--redis-url", redis_url, "--metrics-listen", &exporter]);
    app.launch(command.env("CLUSTER_HEARTBEAT_LIFETIME", LEASE.as_secs().to_string()))
}

impl Fleet {
    pub(crate) fn start() -> Self {
        let servers = Servers::start();
        Self { hosts: (0..HOSTS).map(|_| Host::launch(servers.url())).collect(), servers }
    }

    pub(crate) fn wait_until_healthy(&self) {
        until("the replica in step", || self.servers.is_healthy());
        self.hosts.iter().for_each(Host::wait_until_healthy);
    }

    pub(crate) fn journal(&self) -> String {
        self.hosts.iter().map(|host| host.app.read("journal")).collect()
    }

    pub(crate) fn drain_and_stop(&mut self) -> Ending {
        // What never drains is for the audit to name.
        let deadline = Instant::now() + PATIENCE;
        while !self.is_drained() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(100));
        }
        let mut leftovers = Vec::new();
        self.hosts
            .iter()
            .for_each(|host| host.cluster.signal(cluster_test_support::Signal::SIGTERM));
        for host in &mut self.hosts {
            assert!(host.cluster.wait().success());
            leftovers.extend(host.cluster.family().iter().map(|pid| format!("process {pid}")));
        }
        let redis = self.servers.master();
        for pattern in ["cluster:owner*", "cluster:claims:*", &keys::probed("*"), &keys::busy("*")]
        {
            leftovers.extend(redis.cli(&["KEYS", pattern]).lines().map(|key| format!("key {key}")));
        }
        let dead = redis.cli(&["ZRANGE", keys::DEAD, "0", "-1"]);
        let dead = dead.lines().flat_map(serde_json::from_str::<Value>);
        let set_aside =
            dead.filter(|job| job["crash_count"] == 3).flat_map(|job| job["args"][0].as_u64());
        Ending { journal: self.journal(), set_aside: set_aside.collect(), leftovers }
    }

    /// No job waits or is claimed, and only the living hold leases.
    fn is_drained(&self) -> bool {
        let script =
            "return redis.call('EXISTS', unpack(ARGV)) + #redis.call('KEYS', 'cluster:claims:*')";
        let queues = Queue::ALL.map(|queue| keys::queue(queue.name()));
        let mut command = vec!["EVAL", script, "0", keys::RETRY];
        command.extend(queues.iter().map(String::as_str));
        let redis = self.servers.master();
        redis.count(&["ZCARD", "cluster:owners"]) == (HOSTS * OWNERS_PER_HOST) as u64
            && redis.count(&command) == 0
    }
}
