//! The worker's resident memory over 5 million no-op jobs.
//!
//! `worker/examples/noop.rs` runs with 25 threads while its queue is refilled ten times with
//! 500,000 jobs. The kernel's high-water mark is read after each. "Flat" means that it grows by
//! under a tenth after the first million. Sidekiq is shown idle, with as many threads.

use std::time::Duration;

use cluster_bench::jobs::Backlog;
use cluster_bench::{app, heading, megabytes, row, verdict};
use cluster_test_support::{Process, tool, until};

fn main() {
    let (app, mut backlog) = (app(), Backlog::of(500_000));
    let mut worker = Process::spawn(&mut backlog.noop_worker(&app));
    let mut drain = |_| {
        backlog.refill();
        backlog.drain_rate(Duration::MAX);
        peak(&worker)
    };
    let peaks: Vec<u64> = (0..10).map(&mut drain).collect();
    worker.stop();

    let mut sidekiq = tool("sidekiq");
    sidekiq.args(["-c25", "-r"]).arg(app.write("app.rb", "")).env("REDIS_URL", backlog.redis.url());
    let sidekiq = Process::spawn(sidekiq.current_dir(app.path()));
    until("Sidekiq's threads", || backlog.redis.cli(&["INFO"]).contains("blocked_clients:25"));

    let (early, late) = (peaks[1], peaks[9]);
    let targets =
        [verdict("under 10 MB", late < 10_000_000), verdict("flat", late * 10 < early * 11)];
    heading(&["25 threads", "Peak RSS", "Target"]);
    row(&[&"cluster-worker after 1 million jobs", &megabytes(early), &""]);
    row(&[&"cluster-worker after 5 million jobs", &megabytes(late), &targets.join("; ")]);
    row(&[&"Sidekiq, idle", &megabytes(peak(&sidekiq)), &""]);
}

fn peak(process: &Process) -> u64 {
    let status = procfs::process::Process::new(process.pid()).and_then(|it| it.status());
    status.unwrap().vmhwm.unwrap() * 1024
}
