//! Sidekiq with `--reliable-fetch` beside stock Sidekiq: speed, and what SIGKILL loses.
//!
//! - Speed: one process drains no-op jobs, logging at warn. The rate is taken from the queue's
//!   length between 90% and 10%, and is the median of three runs that alternate. Stock Sidekiq is
//!   the plain `sidekiq` command; ours runs under `cluster` with reports and job metrics on.
//! - Loss: ten forked workers run numbered 20 ms jobs from a full queue. In each of ten rounds, all
//!   are killed, in a seeded order and at seeded moments. A job is lost if it never wrote its
//!   record and is nowhere in Redis.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_bench::{heading, median, row, verdict};
use cluster_test_support::{App, Process, Redis, Signal, eventually, free_port, signal, tool};
use serde_json::Value;

const NOOP_JOBS: usize = 30_000;
const KILL_JOBS: usize = 60_000;
const ROUNDS: usize = 10;
const WORKERS: usize = 10;

fn main() {
    let app = cluster_bench::app().with_sidekiq_jobs();
    app.write(
        "app.rb",
        "require_relative 'jobs'
         Sidekiq.logger.level = :warn
         class Brief < Nap; def perform(number) = super(number, 0.02); end",
    );
    heading(&["", "Stock Sidekiq", "`--reliable-fetch`", "Target"]);
    for threads in [25, 5] {
        let runs = [0; 3].map(|_| [false, true].map(|ours| time_per_job(&app, threads, ours)));
        let [stock, ours] = [0, 1].map(|side| median(runs.iter().map(|run| run[side]).collect()));
        let rate = |each: Duration| format!("{:.0}", 1.0 / each.as_secs_f64());
        let name = format!("No-op jobs a second, {threads} threads");
        row(&[&name, &rate(stock), &rate(ours), &verdict("at least stock", ours <= stock)]);
    }
    let (stock, ours) = (lost_to_kills(&app, &[]), lost_to_kills(&app, &["--reliable-fetch"]));
    let name = format!("Jobs lost to {} SIGKILLs", ROUNDS * WORKERS);
    row(&[&name, &stock, &ours, &verdict("none", ours == 0)]);
}

fn time_per_job(app: &App, threads: usize, reliable: bool) -> Duration {
    let redis = Redis::start();
    redis.enqueue_numbered("default", "Noop", NOOP_JOBS);
    let exporter = format!("--metrics-listen=127.0.0.1:{}", free_port());
    let mut command = match reliable {
        true => app.cluster(&[&exporter, "--reliable-fetch", "default"]),
        false => tool("sidekiq"),
    };
    command.args(["-r./app.rb", &format!("-c{threads}")]).env("REDIS_URL", redis.url());
    let _worker = Process::spawn(command.current_dir(app.path()));
    let [(from, before), (to, after)] = [NOOP_JOBS * 9 / 10, NOOP_JOBS / 10].map(|mark| {
        eventually("the queue drain", || {
            let left = redis.count(&["LLEN", "queue:default"]) as u32;
            (left as usize <= mark).then(|| (Instant::now(), left))
        })
    });
    (to - from) / (before - after)
}

fn lost_to_kills(app: &App, flags: &[&str]) -> usize {
    let (redis, mut random) = (Redis::start(), fastrand::Rng::with_seed(6));
    app.write("journal", "");
    redis.enqueue_numbered("default", "Brief", KILL_JOBS);
    let (url, processes) = (redis.url(), format!("--processes={WORKERS}"));
    let common = ["-r./app.rb", "--redis-url", &url, "--start=fork", "--on-exit=restart", "-c3"];
    // A new cluster for each round, since one would back off from so many deaths.
    for _ in 0..ROUNDS {
        let mut cluster = app.start(&[&common[..], flags, &[&processes, "default"]].concat());
        let mut workers = cluster.workers();
        random.shuffle(&mut workers);
        for worker in workers {
            sleep(Duration::from_millis(random.u64(20..100)));
            signal(worker, Signal::SIGKILL);
        }
        cluster.nth_ready_worker(2 * WORKERS);
        assert!(cluster.stop().success());
    }

    let waiting = redis.cli(&["LRANGE", "queue:default", "0", "-1"]);
    assert!(!waiting.is_empty(), "the load ended before the kills did");
    let stored = waiting + "\n" + &redis.cli(&["ZRANGE", "dead", "0", "-1"]);
    let stored =
        stored.lines().flat_map(serde_json::from_str::<Value>).map(|job| job["args"][0].as_u64());
    let done = app.journal("done").into_iter().map(|entry| entry["name"].as_u64());
    KILL_JOBS - stored.chain(done).flatten().collect::<BTreeSet<u64>>().len()
}
