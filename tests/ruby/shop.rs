//! A Ruby app with a Redis of its own.

use std::ops::Deref;
use std::process::Command;

use cluster_test_support::{App, Cluster, Redis, app};
use serde_json::{Value, json};

pub(crate) struct Shop {
    app: App,
    entry: &'static str,
    pub redis: Redis,
}

impl Shop {
    /// The jobs of `fixtures/jobs.rb`, without Rails or a Gemfile.
    pub(crate) fn plain() -> Self {
        Self::plain_with("")
    }

    /// Like [`plain`](Self::plain), with more Ruby to run while it boots.
    pub(crate) fn plain_with(initializer: &str) -> Self {
        let app = app!().with_sidekiq_jobs();
        let shop = Self { app, entry: "./app.rb", redis: Redis::start() };
        shop.deploy(initializer);
        shop
    }

    pub(crate) fn rails() -> Self {
        Self { app: app!().with_rails(), entry: ".", redis: Redis::start() }
    }

    /// Replaces what a plain app runs while it boots.
    pub(crate) fn deploy(&self, initializer: &str) {
        self.write("app.rb", format!("require_relative 'jobs'\n{initializer}\n"));
    }

    /// `cluster ARGS` for this app and its Redis.
    pub(crate) fn cluster(&self, args: &[&str]) -> Command {
        let mut command = self.app.cluster(&[&["-r", self.entry], args].concat());
        command.env("REDIS_URL", self.redis.url());
        command
    }

    #[track_caller]
    pub(crate) fn launch(&self, args: &[&str]) -> Cluster {
        self.app.launch(&mut self.cluster(args))
    }

    #[track_caller]
    pub(crate) fn start(&self, args: &[&str]) -> Cluster {
        self.launch(args).ready()
    }

    /// Starts one of several clusters on this Redis, whose workers soon count as dead when silent.
    #[track_caller]
    pub(crate) fn start_host(&self, name: &str, args: &[&str]) -> Cluster {
        let mut command = self.cluster(&[&["--state-dir", name], args].concat());
        self.app.launch(command.env("CLUSTER_HEARTBEAT_LIFETIME", "6")).ready()
    }

    /// How many jobs are claimed, by anyone.
    #[track_caller]
    pub(crate) fn claims(&self) -> u64 {
        let keys = self.redis.cli(&["KEYS", "cluster:claims:*"]);
        keys.lines().map(|key| self.redis.count(&["HLEN", key])).sum()
    }

    /// Enqueues a job whose one argument is its name in the journal, and returns its jid.
    #[track_caller]
    pub(crate) fn enqueue(&self, queue: &str, class: &str, name: &str) -> String {
        self.redis.enqueue(queue, class, json!([name]))
    }

    /// Lets every `Hold` job finish.
    pub(crate) fn release(&self) {
        self.write("release", "");
    }

    /// The jobs that wait on a queue, the next one first.
    #[track_caller]
    pub(crate) fn queued(&self, queue: &str) -> Vec<Value> {
        let jobs = self.redis.cli(&["LRANGE", &format!("queue:{queue}"), "0", "-1"]);
        jobs.lines().rev().map(|job| serde_json::from_str(job).unwrap()).collect()
    }
}

impl Deref for Shop {
    type Target = App;

    fn deref(&self) -> &App {
        &self.app
    }
}

/// The names in some journal entries, sorted.
pub(crate) fn names(entries: &[Value]) -> Vec<&str> {
    let mut names: Vec<&str> = entries.iter().filter_map(|entry| entry["name"].as_str()).collect();
    names.sort_unstable();
    names
}

/// The process that wrote a journal entry.
#[track_caller]
pub(crate) fn pid(entry: &Value) -> i32 {
    entry["pid"].as_i64().unwrap() as i32
}
