//! Groups with a range, on the built-in worker and plain commands. `ruby::scaling` has Sidekiq.

mod bounds;
mod demand;
mod operating;
mod settings;

use cluster_protocol::control::ScalingStatus;
use cluster_test_support::{App, Cluster, Redis, app, eventually, until};
use serde_json::json;

/// A `Hold` job runs until the file `release` exists.
const JOBS: &str = r#"
[job.Hold]
command = ["sh", "-c", 'echo >>started; until [ -e release ]; do sleep 0.2; done; echo >>done']
"#;

struct Scene {
    app: App,
    redis: Redis,
}

impl Scene {
    fn new(config: &str) -> Self {
        let (app, redis) = (app!(), Redis::start());
        let shared =
            format!("redis_url = '{}'\nconcurrency = 1\nscale_down_after = 1", redis.url());
        app.write("cluster.toml", format!("{shared}\n{config}\n{JOBS}"));
        Self { app, redis }
    }

    fn hold(&self, queue: &str, jobs: usize) {
        (0..jobs).for_each(|_| drop(self.redis.enqueue(queue, "Hold", json!([]))));
    }

    fn count(&self, file: &str) -> usize {
        self.app.read(file).lines().count()
    }

    #[track_caller]
    fn until_count(&self, file: &str, jobs: usize) {
        until(&format!("{jobs} jobs {file}"), || self.count(file) >= jobs);
    }

    /// Lets every scaler decide several times on what is in Redis now.
    #[track_caller]
    fn let_scalers_look(&self) {
        let looks = || {
            let stats = self.redis.cli(&["INFO", "commandstats"]);
            let calls =
                stats.split("cmdstat_hgetall:calls=").nth(1).and_then(|it| it.split(',').next());
            calls.map_or(0, |calls| calls.parse::<u32>().unwrap())
        };
        let before = looks();
        until("the scaler's looks", || looks() >= before + 5);
    }
}

fn sizes(cluster: &Cluster) -> Vec<u32> {
    cluster.status().groups.iter().map(|group| group.processes).collect()
}

/// The largest size that the log has shown for any group.
fn largest_size(cluster: &Cluster) -> u64 {
    cluster.events("group scaled").iter().filter_map(|it| it["to"].as_u64()).max().unwrap_or(0)
}

#[track_caller]
fn until_empty(cluster: &Cluster) {
    until("the last worker's end", || cluster.status().workers.is_empty());
}

#[track_caller]
fn scaling_when(cluster: &Cluster, holds: impl Fn(&ScalingStatus) -> bool) -> ScalingStatus {
    eventually("a reading", || cluster.status().groups[0].scaling.filter(&holds))
}
