//! `clusterctl enqueue` and the verbs about queues, against nothing but Redis and stock Sidekiq.

mod bulk;
mod changes;
mod classes;
mod enqueue;

use cluster_test_support::{App, Finished, Redis, app};
use serde_json::Value;

struct Scene {
    app: App,
    redis: Redis,
}

impl Scene {
    fn new() -> Self {
        Self { app: app!(), redis: Redis::start() }
    }

    #[track_caller]
    fn ctl(&self, args: &[&str]) -> Finished {
        self.app.ctl(&[&["--redis-url", &self.redis.url()], args].concat())
    }

    /// One queue, as `clusterctl queues --json` shows it.
    #[track_caller]
    fn queue(&self, name: &str) -> Value {
        let shown = self.ctl(&["queues", name, "--json"]).succeeds();
        serde_json::from_str::<Value>(&shown).unwrap()[0].take()
    }
}
