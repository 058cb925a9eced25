//! A Redis full of no-op jobs, and how fast it empties.

use std::process::Command;
use std::time::{Duration, Instant};

use cluster_store::redis::{FromRedisValue, ToRedisArgs, cmd, pipe};
use cluster_store::{Connection, keys};
use cluster_test_support::{App, PATIENCE, Redis};

use crate::cost;

pub struct Backlog {
    pub redis: Redis,
    pub connection: Connection,
    jobs: u64,
    queues: Vec<String>,
}

/// The jobs are made once, in this list, and copied to the queue for each run.
fn stock(queue: &str) -> String {
    format!("stock:{queue}")
}

impl Backlog {
    /// On the queue `default`.
    pub fn of(jobs: u64) -> Self {
        Self::on(jobs, vec!["default".to_owned()])
    }

    /// Dealt out evenly to queues that its worker serves in random order.
    pub fn spread(jobs: u64, queues: usize) -> Self {
        Self::on(jobs, (0..queues).map(|n| format!("q{n}")).collect())
    }

    fn on(jobs: u64, queues: Vec<String>) -> Self {
        let redis = cost::timed_redis();
        let client = cluster_worker::Client::new(&redis.url()).unwrap();
        let mut connection = cost::connect(&redis);
        for queue in &queues {
            let arguments = (0..jobs / queues.len() as u64).map(|n| (n,));
            client.prepare_class("Noop").queue(queue).push_bulk(arguments).unwrap();
            cmd("RENAME").arg(keys::queue(queue)).arg(stock(queue)).exec(&mut connection).unwrap();
        }
        Self { redis, connection, jobs, queues }
    }

    pub fn ask<T: FromRedisValue>(&mut self, command: &str, args: impl ToRedisArgs) -> T {
        cmd(command).arg(args).query(&mut self.connection).unwrap()
    }

    pub fn refill(&mut self) {
        for queue in self.queues.clone() {
            self.ask::<()>("COPY", (stock(&queue), keys::queue(&queue), "REPLACE"));
        }
    }

    /// `worker/examples/noop.rs` with 25 threads, logging warnings only.
    pub fn noop_worker(&self, app: &App) -> Command {
        let mut worker = app.command("examples/noop");
        worker.arg("-c25").env("REDIS_URL", self.redis.url()).env("RUST_LOG", "warn");
        if self.queues != ["default"] {
            worker.args(self.queues.iter().map(|queue| format!("-q{queue},1")));
        }
        worker
    }

    /// Jobs a second, from when the first has left the queue until the last has or time is up.
    pub fn drain_rate(&mut self, patience: Duration) -> f64 {
        let (all, waiting_since) = (self.jobs, Instant::now());
        let mut lengths = pipe();
        self.queues.iter().for_each(|queue| _ = lengths.llen(keys::queue(queue)));
        // So that looking costs Redis little.
        let interval = (self.queues.len() as u64 / 10).max(10);
        let mut look = |pause| -> (u64, Instant) {
            std::thread::sleep(Duration::from_millis(pause));
            let lengths: Vec<u64> = lengths.query(&mut self.connection).unwrap();
            (lengths.iter().sum(), Instant::now())
        };
        let mut first = look(0);
        while first.0 == all {
            assert!(waiting_since.elapsed() < PATIENCE, "no job was taken");
            first = look(1);
        }
        let mut last = look(0);
        while last.0 > 0 && last.1 - first.1 < patience {
            last = look(interval);
        }
        assert_eq!(self.ask::<u64>("EXISTS", (keys::RETRY, keys::DEAD)), 0, "jobs have failed");
        (first.0 - last.0) as f64 / (last.1 - first.1).as_secs_f64()
    }
}
