//! Eight Rails workers, spawned and forked, and the saving from loading only what a group needs.
//!
//! The app is `tests/ruby/fixtures/rails`: Rails with Active Record, eagerly loaded.
//!
//! - Ready: from the start of `cluster` to its `cluster ready`.
//! - PSS: the sum over the workers and the mold, after 3 idle seconds and after 10,000 jobs that
//!   each build a model, run a query and render JSON. The warmed-up mold has run 200 of them.
//! - Replacement: the median, over eight workers, from KILL to the next `worker ready`.
//! - Partial loading: the idle RSS of the two groups of `examples/partial-loading`.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_bench::{heading, median, megabytes, millis, row, verdict};
use cluster_protocol::usage;
use cluster_test_support::{Cluster, Redis, Signal, signal, until};

const WORKERS: usize = 8;
const JOBS: usize = 10_000;
const WARM_UP: &str = "Sidekiq.configure_server do |config|
  config.on(:warmup) { 200.times { |number| StockJob.new.perform(number) } }
end";
const SETTLE: Duration = Duration::from_secs(3);

struct Fleet {
    ready: Duration,
    idle: u64,
    used: u64,
    replacement: Duration,
}

fn main() {
    let (spawned, forked) = (fleet("spawn", ""), fleet("fork", ""));
    let warmed = fleet("fork", WARM_UP);
    let share = |ours: f64, theirs: f64| (format!("{:.0}%", 100.0 * ours / theirs), ours / theirs);
    let seconds = |span: Duration| format!("{:.2} s", span.as_secs_f64());

    heading(&["Eight Rails workers", "Spawned", "Forked", "Share", "Target"]);
    let (text, ratio) = share(forked.ready.as_secs_f64(), spawned.ready.as_secs_f64());
    let target = verdict("at most 35%", ratio <= 0.35);
    row(&[&"Ready", &seconds(spawned.ready), &seconds(forked.ready), &text, &target]);
    let (text, ratio) = share(forked.idle as f64, spawned.idle as f64);
    let target = verdict("at most 40%", ratio <= 0.4);
    row(&[&"PSS, idle", &megabytes(spawned.idle), &megabytes(forked.idle), &text, &target]);
    let (text, _) = share(forked.used as f64, spawned.used as f64);
    row(&[&"PSS after 10,000 jobs", &megabytes(spawned.used), &megabytes(forked.used), &text, &""]);
    let (text, ratio) = share(warmed.used as f64, spawned.used as f64);
    let target = verdict("a third", ratio <= 1.0 / 3.0);
    row(&[
        &"With a warm-up hook",
        &megabytes(spawned.used),
        &megabytes(warmed.used),
        &text,
        &target,
    ]);
    let (theirs, ours) = (spawned.replacement, forked.replacement);
    let (text, _) = share(ours.as_secs_f64(), theirs.as_secs_f64());
    let target = verdict("within 300 ms", ours <= Duration::from_millis(300));
    row(&[&"Replacement ready", &millis(theirs), &millis(ours), &text, &target]);

    let [light, heavy] = partial_loading();
    heading(&["Partial loading", "With the engine", "Without", "Saving"]);
    row(&[&"RSS", &megabytes(heavy), &megabytes(light), &megabytes(heavy.saturating_sub(light))]);
}

fn fleet(start: &str, initializer: &str) -> Fleet {
    let (app, redis) = (cluster_bench::app().with_rails(), Redis::start());
    app.write(
        "config/initializers/quiet.rb",
        format!("Sidekiq.logger.level = :warn\n{initializer}"),
    );
    let (url, processes) = (redis.url(), WORKERS.to_string());
    let flags = ["--start", start, "--processes", &processes, "--redis-url", &url];
    let began = Instant::now();
    let cluster = app.start(&[&flags[..], &["--on-exit=restart", "-c5", "default"]].concat());
    let ready = began.elapsed();
    sleep(SETTLE);
    let idle = pss(&cluster);

    redis.enqueue_numbered("default", "StockJob", JOBS);
    until("the jobs' end", || redis.count(&["GET", "stat:processed"]) == JOBS as u64);
    assert_eq!(redis.count(&["GET", "stat:failed"]), 0);
    let used = pss(&cluster);

    let replacements = cluster.workers().into_iter().enumerate().map(|(earlier, worker)| {
        let killed = Instant::now();
        signal(worker, Signal::SIGKILL);
        cluster.nth_ready_worker(WORKERS + earlier + 1);
        killed.elapsed()
    });
    Fleet { ready, idle, used, replacement: median(replacements.collect()) }
}

fn pss(cluster: &Cluster) -> u64 {
    let molds = cluster.status().services.into_iter().filter(|service| service.name == "mold");
    let pids = molds.flat_map(|mold| mold.pid).chain(cluster.workers());
    pids.map(|pid| usage::memory(pid).expect("a live process").pss).sum()
}

fn partial_loading() -> [u64; 2] {
    let app = cluster_bench::app();
    app.copy_from("examples/partial-loading");
    let cluster = app.start(&[]);
    sleep(SETTLE);
    let workers = cluster.workers();
    [0, 1].map(|group| usage::rss(workers[group]).expect("a live worker"))
}
