//! What processes and scripts have cost.

use std::time::Duration;

use cluster_store::Connection;
use cluster_store::redis::{self, Value};
use cluster_test_support::{PATIENCE, Redis};

use crate::{millis, verdict};

const LONGEST_SCRIPT: Duration = Duration::from_millis(10);

pub fn connect(redis: &Redis) -> Connection {
    Connection::open(&redis.url().parse().unwrap(), PATIENCE).unwrap()
}

/// The CPU time of these processes' live threads.
pub fn cpu_time(pids: &[i32]) -> Duration {
    let threads = |pid| std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let nanos = pids.iter().flat_map(threads).filter_map(|thread| {
        let stat = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        stat.split(' ').next()?.parse::<u64>().ok()
    });
    Duration::from_nanos(nanos.sum())
}

/// How many scripts Redis has run, and how many commands, those inside scripts included.
pub fn scripts_and_commands(redis: &Redis) -> [u64; 2] {
    let stats = redis.cli(&["INFO", "commandstats"]);
    let calls = |prefix: &str| -> u64 {
        let lines = stats.lines().filter(|line| line.starts_with(prefix));
        lines.filter_map(|line| line.split(['=', ',']).nth(1)?.parse::<u64>().ok()).sum()
    };
    [calls("cmdstat_eval"), calls("cmdstat_")]
}

/// A Redis whose slow log keeps all that takes a millisecond.
pub fn timed_redis() -> Redis {
    Redis::start_with(&["--slowlog-log-slower-than", "1000", "--slowlog-max-len", "1000000"])
}

/// The times of the scripts in the slow log of a [`timed_redis`]. They include any time for which
/// the kernel has given Redis's core to another process.
pub fn slow_scripts(redis: &Redis) -> Vec<Duration> {
    type Entry = (u64, u64, u64, Vec<Vec<u8>>, Value, Value);
    let log: Vec<Entry> =
        redis::cmd("SLOWLOG").arg("GET").arg(1_000_000).query(&mut connect(redis)).unwrap();
    let scripts = log.iter().filter(|entry| entry.3[0].eq_ignore_ascii_case(b"EVALSHA"));
    scripts.map(|entry| Duration::from_micros(entry.2)).collect()
}

pub fn print_longest(scripts: &[Duration]) {
    let longest = scripts.iter().max().map_or("under 1 ms".to_owned(), |time| millis(*time));
    let over = scripts.iter().filter(|time| **time > LONGEST_SCRIPT).count();
    println!("\nThe longest script took {longest}; {over} over {}.", verdict("10 ms", over == 0));
}
