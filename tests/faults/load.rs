//! The numbered jobs, and the producer that pushes each exactly once.

use std::ops::RangeInclusive;
use std::thread::sleep;
use std::time::Duration;

use cluster_store::{Connection, SHORT_TIMEOUT, keys, redis};
use cluster_test_support::eventually;
use serde_json::json;

use crate::now;

/// As in `app/cluster.toml`.
pub(crate) const LIMIT: usize = 3;

const BATCH: u64 = 25;
const PAUSE: Duration = Duration::from_millis(50);

/// Pushes only if the counter is as expected, so that a repeat is harmless. Returns the counter.
const PUSH: &str = "
    local pushed = redis.call('GET', 'fault-run:pushed') or '0'
    if pushed ~= ARGV[1] then return pushed end
    for i = 3, #ARGV, 2 do redis.call('LPUSH', ARGV[i], ARGV[i + 1]) end
    redis.call('SET', 'fault-run:pushed', ARGV[2])
    return ARGV[2]";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Queue {
    Open,
    Limited,
    /// Served by stock Sidekiq.
    Control,
}

impl Queue {
    pub(crate) const ALL: [Self; 3] = [Self::Open, Self::Limited, Self::Control];

    pub(crate) fn of(number: u64) -> Self {
        match (number % 100, number % 5) {
            (0, _) => Self::Control,
            (_, 0) => Self::Limited,
            _ => Self::Open,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Limited => "limited",
            Self::Control => "control",
        }
    }
}

/// Long enough that the limit is reached and every fault meets running jobs.
fn seconds(number: u64) -> f64 {
    match Queue::of(number) {
        Queue::Control if number == 0 => 600.0,
        Queue::Control => 0.8,
        Queue::Limited => 0.02,
        Queue::Open if number % 50 == 1 => 0.5,
        Queue::Open => 0.01,
    }
}

/// Pushes that Redis had confirmed and later no longer had.
pub(crate) struct Gap {
    pub numbers: RangeInclusive<u64>,
    /// When the last of them was confirmed.
    pub pushed_at: f64,
}

pub(crate) struct Producer {
    connection: Connection,
    pushed: u64,
    pushed_at: f64,
    pub gaps: Vec<Gap>,
}

impl Producer {
    pub(crate) fn new(url: &str) -> Self {
        let connection = Connection::open(&url.parse().unwrap(), SHORT_TIMEOUT).unwrap();
        Self { connection, pushed: 0, pushed_at: now(), gaps: Vec::new() }
    }

    /// Job 0 runs until it is killed.
    pub(crate) fn push_the_control(&mut self) {
        self.push(0..=0);
    }

    /// Pushes at a steady pace. With nothing left to push, it still looks for a gap.
    pub(crate) fn push_up_to(&mut self, last: u64) {
        loop {
            self.push(self.pushed + 1..=last.min(self.pushed + BATCH));
            if self.pushed == last {
                return;
            }
            sleep(PAUSE);
        }
    }

    fn push(&mut self, numbers: RangeInclusive<u64>) {
        let (last, mut expected) = (*numbers.end(), self.pushed);
        loop {
            let mut command = redis::cmd("EVAL");
            command.arg(PUSH).arg(0).arg(expected).arg(last);
            for number in numbers.clone() {
                let queue = Queue::of(number).name();
                let job = json!({
                    "class": "NumberedJob", "args": [number, seconds(number)], "queue": queue,
                    "jid": format!("{number:024x}"), "retry": true,
                    "enqueued_at": cluster_store::now(),
                });
                command.arg(keys::queue(queue)).arg(job.to_string());
            }
            expected = eventually("Redis take a push", || command.query(&mut self.connection).ok());
            if expected == last {
                (self.pushed, self.pushed_at) = (last, now());
                return;
            }
            self.gaps.push(Gap { numbers: expected + 1..=self.pushed, pushed_at: self.pushed_at });
        }
    }
}
