//! A Redis full of no-op jobs, and how fast it empties.

use std::process::Command;
use std::time::{Duration, Instant};

use cluster_store::redis::{FromRedisValue, ToRedisArgs, cmd};
use cluster_store::{Connection, keys};
use cluster_test_support::{App, PATIENCE, Redis};

/// The jobs are made once, in this list, and copied to the queue for each run.
const STOCK: &str = "stock";

pub struct Backlog {
    pub redis: Redis,
    pub connection: Connection,
    jobs: u64,
}

impl Backlog {
    pub fn of(jobs: u64) -> Self {
        let redis = Redis::start();
        let client = cluster_worker::Client::new(&redis.url()).unwrap();
        client.prepare_class("Noop").push_bulk((0..jobs).map(|n| (n,))).unwrap();
        let connection = Connection::open(&redis.url().parse().unwrap(), PATIENCE).unwrap();
        let mut backlog = Self { redis, connection, jobs };
        backlog.ask::<()>("RENAME", (keys::queue("default"), STOCK));
        backlog
    }

    pub fn ask<T: FromRedisValue>(&mut self, command: &str, args: impl ToRedisArgs) -> T {
        cmd(command).arg(args).query(&mut self.connection).unwrap()
    }

    pub fn refill(&mut self) {
        self.ask("COPY", (STOCK, keys::queue("default"), "REPLACE"))
    }

    /// `worker/examples/noop.rs` with 25 threads, logging warnings only.
    pub fn noop_worker(&self, app: &App) -> Command {
        let mut worker = app.command("examples/noop");
        worker.arg("-c25").env("REDIS_URL", self.redis.url()).env("RUST_LOG", "warn");
        worker
    }

    /// Jobs a second, from when the first has left the queue until the last has or time is up.
    pub fn drain_rate(&mut self, patience: Duration) -> f64 {
        let (all, waiting_since) = (self.jobs, Instant::now());
        let mut look = |pause| -> (u64, Instant) {
            std::thread::sleep(Duration::from_millis(pause));
            (self.ask("LLEN", keys::queue("default")), Instant::now())
        };
        let mut first = look(0);
        while first.0 == all {
            assert!(waiting_since.elapsed() < PATIENCE, "no job was taken");
            first = look(1);
        }
        let mut last = look(0);
        while last.0 > 0 && last.1 - first.1 < patience {
            last = look(10);
        }
        assert_eq!(self.ask::<u64>("EXISTS", (keys::RETRY, keys::DEAD)), 0, "jobs have failed");
        (first.0 - last.0) as f64 / (last.1 - first.1).as_secs_f64()
    }
}
