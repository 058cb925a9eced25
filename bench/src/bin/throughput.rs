//! How fast 25 threads drain 500,000 no-op jobs, beside the peers and the ceiling.
//!
//! Each contender gets the same jobs in the same Redis on loopback, logs at `warn`, and is timed
//! from the first job that leaves the queue, so booting does not count. Ours is
//! `worker/examples/noop.rs` with crash safety on, which neither peer has. All take turns for three
//! rounds, and each one's best counts, since a busy machine only ever slows them. A peer is stopped
//! after four seconds of a round, unless `--full` is given.
//! The ceiling is one connection that only claims and acknowledges, in one Lua call.
//!
//! Then the same jobs are dealt out to more queues; `throughput queues` runs only that.
//!
//! The first run builds `bench/peers/rusty-sidekiq`, which takes a few minutes.

use std::process::Command;
use std::time::{Duration, Instant};

use cluster_bench::jobs::Backlog;
use cluster_bench::{app, cost, heading, row, verdict};
use cluster_store::keys;
use cluster_store::redis::Script;
use cluster_test_support::{App, Process, checkout, free_port, tool};

const JOBS: u64 = 500_000;
const ROUNDS: usize = 3;
const NO_HURRY: Duration = Duration::from_secs(3600);

const SIDEKIQ_APP: &str = "
    Sidekiq.logger.level = Logger::WARN
    class Noop
      include Sidekiq::Worker
      def perform(*); end
    end";

const BARE_CLAIM: &str = "
    redis.call('DEL', 'claimed')
    local jobs = redis.call('RPOP', 'queue:default', ARGV[1]) or {}
    if #jobs > 0 then redis.call('RPUSH', 'claimed', unpack(jobs)) end
    return jobs";

fn main() {
    if !std::env::args().any(|arg| arg == "queues") {
        beside_peers();
    }
    over_many_queues();
}

fn over_many_queues() {
    let (app, targets) = (app(), [(1, 0.0), (20, 0.85), (500, 0.6)]);
    let mut backlogs = targets.map(|(queues, _)| (Backlog::spread(JOBS, queues), 0.0_f64));
    for _ in 0..ROUNDS {
        for (backlog, best) in &mut backlogs {
            let mut worker = backlog.noop_worker(&app);
            *best = best.max(rate(backlog, &mut worker, NO_HURRY));
        }
    }
    heading(&["Busy queues", "Jobs a second", "Share", "Target"]);
    for ((queues, least), (_, rate)) in targets.iter().zip(&backlogs) {
        let share = rate / backlogs[0].1;
        let target = verdict(&format!("{:.0}%", least * 100.0), share >= *least);
        let target = if *queues > 1 { target } else { String::new() };
        row(&[queues, &format!("{rate:.0}"), &format!("{:.0}%", share * 100.0), &target]);
    }
    let slow_scripts = backlogs.iter().flat_map(|(backlog, _)| cost::slow_scripts(&backlog.redis));
    cost::print_longest(&Vec::from_iter(slow_scripts));
}

fn beside_peers() {
    let full = std::env::args().any(|arg| arg == "--full");
    let patience = if full { NO_HURRY } else { Duration::from_secs(4) };
    let (app, mut rusty, mut sidekiq) = (app(), rusty_sidekiq(), tool("sidekiq"));
    sidekiq.args(["-c25", "-r"]).arg(app.write("app.rb", SIDEKIQ_APP)).current_dir(app.path());
    let backlog = &mut Backlog::of(JOBS);

    let round = |_| {
        let [alone, limited, supervised] = our_round(&app, backlog);
        let [rusty, sidekiq] = [&mut rusty, &mut sidekiq].map(|peer| rate(backlog, peer, patience));
        [alone, limited, supervised, rusty, sidekiq]
    };
    let rounds: [[f64; 5]; ROUNDS] = std::array::from_fn(round);
    let best = |contender: usize| rounds.iter().map(|rates| rates[contender]).fold(0.0, f64::max);
    let [alone, limited, supervised, rusty, sidekiq] = std::array::from_fn(best);

    heading(&["No-op jobs, 25 threads", "Jobs a second", "× rusty-sidekiq", "Target"]);
    let line = |name: &str, rate: f64, target: String| {
        row(&[&name, &format!("{rate:.0}"), &format!("{:.1}", rate / rusty), &target]);
    };
    let share = |part: f64, whole: f64, least: f64| {
        let (part, least) = (part / whole * 100.0, least * 100.0);
        verdict(&format!("{part:.0}% of the line above; at least {least:.0}%"), part >= least)
    };
    let times = |n: f64| verdict(&format!("{n} times"), alone >= n * rusty);
    line("cluster-worker", alone, times(15.0));
    line("with a limit that is not reached", limited, share(limited, alone, 0.7));
    line("under `cluster`, with job metrics", supervised, String::new());
    line("rusty-sidekiq", rusty, String::new());
    line("Sidekiq", sidekiq, String::new());
    for batch in [25, 100] {
        line(
            &format!("bare claim loop, batches of {batch}"),
            bare_loop(backlog, batch),
            String::new(),
        );
    }
    println!("\ncluster-worker's rounds: {:.0?}", rounds.map(|rates| rates[0]));
}

/// Alone, with limits, and under the parent with its exporter.
fn our_round(app: &App, backlog: &mut Backlog) -> [f64; 3] {
    let mut worker = backlog.noop_worker(app);
    let alone = rate(backlog, &mut worker, NO_HURRY);

    let limits = [keys::limit("default"), keys::process_limit("default")];
    backlog.ask::<()>("MSET", (&limits[0], 50, &limits[1], 30));
    let limited = rate(backlog, &mut worker, NO_HURRY);
    backlog.ask::<()>("DEL", &limits[..]);

    let mut cluster =
        app.cluster(&[&format!("--metrics-listen={}", free_port()), "-c25", "default", "--"]);
    let supervised =
        rate(backlog, cluster.arg(worker.get_program()).env("RUST_LOG", "warn"), NO_HURRY);
    [alone, limited, supervised]
}

fn rate(backlog: &mut Backlog, worker: &mut Command, patience: Duration) -> f64 {
    backlog.refill();
    let mut worker = Process::spawn(worker.env("REDIS_URL", backlog.redis.url()));
    let rate = backlog.drain_rate(patience);
    worker.stop();
    rate
}

fn bare_loop(backlog: &mut Backlog, batch: usize) -> f64 {
    backlog.refill();
    let (script, began) = (Script::new(BARE_CLAIM), Instant::now());
    let mut claim =
        || -> Vec<Vec<u8>> { script.arg(batch).invoke(&mut backlog.connection).unwrap() };
    while !claim().is_empty() {}
    JOBS as f64 / began.elapsed().as_secs_f64()
}

fn rusty_sidekiq() -> Command {
    let package = checkout().join("bench/peers/rusty-sidekiq");
    let mut build = tool("cargo");
    build.args(["build", "--quiet", "--locked", "--release", "--target-dir", "target"]);
    assert!(build.current_dir(&package).status().unwrap().success(), "cannot build the peer");
    Command::new(package.join("target/release/rusty-sidekiq-noop"))
}
