//! Groups with a range, beside fixed sizes and Laravel Horizon's rule, on two traces.
//!
//! Four clusters of forked Sidekiq workers with `--reliable-fetch` run side by side, each on its own
//! Redis, and get the same jobs at the same moments. The jobs sleep. `traces.rs` has the three groups
//! and the arrivals. A trace takes four minutes, so `scale_down_after` is five seconds.
//!
//! - The range is from 0 to twice the size for the peak.
//! - Horizon's rule: every 3 s each group moves one worker towards its share of the peak-sized fleet,
//!   by its backlog times its mean job time, and has at least one. It is applied through `scale`,
//!   so unlike in Horizon a worker that goes finishes its jobs.
//! - Worker-seconds count every worker process, also while it boots or drains. PSS adds the mold and
//!   the scaler.
//! - A job that has not started 20 s after the trace is late. One that starts twice is interrupted.
//! - From zero: from a push to the start of its job, in the Rails fixture, 15 times.

mod traces;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use cluster_bench::{cost, heading, median, millis, row, verdict};
use cluster_protocol::control::{self, Request};
use cluster_protocol::report::monotonic_now;
use cluster_protocol::usage;
use cluster_store::{keys, redis};
use cluster_test_support::{App, Cluster, Redis, until};
use serde_json::json;

use crate::traces::{GROUPS, SECONDS, THREADS, Trace};

const SAMPLE: Duration = Duration::from_millis(500);
const HORIZON_STEP: Duration = Duration::from_secs(3);
const GRACE: Duration = Duration::from_secs(20);
const STRATEGIES: [&str; 4] =
    ["A range", "Fixed for the peak", "Fixed for the mean", "Horizon's rule"];

struct Fleet {
    cluster: Cluster,
    app: App,
    redis: Redis,
}

#[derive(Default)]
struct Cost {
    worker_seconds: f64,
    pss_seconds: f64,
}

fn main() {
    for (name, trace) in [("Bursty", Trace::bursty()), ("Daily", Trace::daily())] {
        compare(name, &trace);
    }
    let waits = from_zero();
    let longest = *waits.iter().max().expect("samples");
    heading(&["From zero", "Median", "Longest", "Target"]);
    let target = verdict("500 ms", longest <= Duration::from_millis(500));
    row(&[&"The first job starts after", &millis(median(waits)), &millis(longest), &target]);
}

fn compare(name: &str, trace: &Trace) {
    let (peak, mean) = (trace.peak_sizes(), trace.mean_sizes());
    let fixed = |sizes: [u32; 3]| sizes.map(|size| size.to_string());
    let ranges = peak.map(|size| format!("'0..{}'", 2 * size));
    let fleets = [ranges, fixed(peak), fixed(mean), fixed([1; 3])].map(Fleet::start);
    until("an empty range", || fleets[0].cluster.workers().is_empty());

    let is_over = AtomicBool::new(false);
    let (pushed_at, costs) = scope(|threads| {
        let meters = fleets.each_ref().map(|fleet| threads.spawn(|| fleet.meter(&is_over)));
        threads.spawn(|| fleets[3].follow_horizon(peak.iter().sum(), &is_over));
        let pushed_at = play(trace, &fleets);
        is_over.store(true, SeqCst);
        (pushed_at, meters.map(|meter| meter.join().expect("a meter")))
    });
    sleep(GRACE);

    println!(
        "\n{name}: {} jobs; the peak needs {peak:?} workers, the mean {mean:?}.",
        trace.0.len()
    );
    heading(&[
        name,
        "In time",
        "Worker-seconds",
        "Of the peak's",
        "PSS-seconds",
        "Interrupted",
        "Target",
    ]);
    for (number, (fleet, cost)) in fleets.iter().zip(&costs).enumerate() {
        let (in_time, interrupted) = fleet.outcome(trace, &pushed_at);
        let share = cost.worker_seconds / costs[1].worker_seconds;
        let is_met = in_time >= 0.99 && share <= 0.4 && interrupted == 0;
        row(&[
            &STRATEGIES[number],
            &format!("{:.2}%", 100.0 * in_time),
            &cost.worker_seconds.round(),
            &format!("{:.0}%", 100.0 * share),
            &format!("{:.1} GB s", cost.pss_seconds / f64::from(1 << 30)),
            &interrupted,
            &if number == 0 { verdict("99% on 40%", is_met) } else { String::new() },
        ]);
    }
}

/// Returns when each job was pushed, on the journal's clock.
fn play(trace: &Trace, fleets: &[Fleet; 4]) -> Vec<f64> {
    let mut connections = fleets.each_ref().map(|fleet| cost::connect(&fleet.redis));
    let began = monotonic_now();
    let wait_until =
        |at: f64| sleep((began + Duration::from_secs_f64(at)).saturating_sub(monotonic_now()));
    let mut pushed_at = Vec::new();
    for (number, job) in trace.0.iter().enumerate() {
        wait_until(job.at);
        let queue = GROUPS[job.group].0;
        let payload = json!({
            "class": "Nap", "args": [number, job.seconds], "queue": queue, "retry": true,
            "jid": format!("{number:024x}"), "enqueued_at": cluster_store::now(),
        });
        pushed_at.push(monotonic_now().as_secs_f64());
        let push = redis::Cmd::lpush(keys::queue(queue), payload.to_string());
        connections.iter_mut().for_each(|connection| push.exec(connection).expect("a push"));
    }
    wait_until(SECONDS);
    pushed_at
}

impl Fleet {
    fn start(processes: [String; 3]) -> Self {
        let (app, redis) = (cluster_bench::app().with_sidekiq_jobs(), Redis::start());
        let groups = GROUPS.iter().zip(processes).map(|((queue, ..), processes)| {
            format!("[[group]]\nqueues = '{queue}'\nprocesses = {processes}\n")
        });
        app.write("app.rb", "require_relative 'jobs'\nSidekiq.logger.level = :warn");
        app.write(
            "cluster.toml",
            format!("concurrency = {THREADS}\n{}", String::from_iter(groups)),
        );
        let flags = ["--start=fork", "--reliable-fetch", "--scale-down-after=5", "-r./app.rb"];
        let cluster = app.start(&[&flags[..], &["--redis-url", &redis.url()]].concat());
        Self { cluster, app, redis }
    }

    fn meter(&self, is_over: &AtomicBool) -> Cost {
        let (mut cost, mut last) = (Cost::default(), monotonic_now());
        while !is_over.load(SeqCst) {
            sleep(SAMPLE);
            let status = self.cluster.status();
            let workers = Vec::from_iter(status.workers.iter().filter_map(|worker| worker.pid));
            let services =
                status.services.iter().filter(|it| it.name != "guard").flat_map(|it| it.pid);
            let pss: u64 =
                services.chain(workers.clone()).filter_map(usage::memory).map(|it| it.pss).sum();
            let seconds =
                (monotonic_now() - std::mem::replace(&mut last, monotonic_now())).as_secs_f64();
            cost.worker_seconds += workers.len() as f64 * seconds;
            cost.pss_seconds += pss as f64 * seconds;
        }
        cost
    }

    fn follow_horizon(&self, most: u32, is_over: &AtomicBool) {
        let mut sizes = [1_u32; 3];
        scope(|threads| {
            while !is_over.load(SeqCst) {
                sleep(HORIZON_STEP);
                let backlog = |queue| self.redis.count(&["LLEN", &keys::queue(queue)]) as f64;
                let work = GROUPS.map(|(queue, _, seconds)| backlog(queue) * seconds);
                for (at, (queue, ..)) in GROUPS.into_iter().enumerate() {
                    let wanted =
                        (f64::from(most) * work[at] / work.iter().sum::<f64>()).ceil() as u32;
                    let highest = sizes[at] + u32::from(sizes.iter().sum::<u32>() < most);
                    sizes[at] = wanted.clamp(sizes[at] - 1, highest).max(1);
                    let request = Request::scale(queue.to_owned(), Some(sizes[at]));
                    threads
                        .spawn(move || control::carry_out(&self.app.state_dir(), &request, |_| {}));
                }
            }
        });
    }

    /// The share of the jobs that started within their target, and how many were interrupted.
    fn outcome(&self, trace: &Trace, pushed_at: &[f64]) -> (f64, usize) {
        let (entries, mut starts) = (self.app.journal("start"), BTreeMap::new());
        for entry in &entries {
            let (number, time) = (entry["name"].as_u64(), entry["time"].as_f64());
            starts.entry(number.expect("a number") as usize).or_insert(time.expect("a time"));
        }
        let is_in_time =
            |(job, at): &(&usize, &f64)| **at - pushed_at[**job] <= GROUPS[trace.0[**job].group].1;
        (
            starts.iter().filter(is_in_time).count() as f64 / trace.0.len() as f64,
            entries.len() - starts.len(),
        )
    }
}

fn from_zero() -> Vec<Duration> {
    let (app, redis) = (cluster_bench::app().with_rails(), Redis::start());
    let flags = [
        "default",
        "--start=fork",
        "--reliable-fetch",
        "--processes=0..4",
        "--scale-down-after=0.5",
    ];
    let cluster = app.start(&[&flags[..], &["--redis-url", &redis.url()]].concat());
    let wait = |count: usize| {
        until("no worker", || cluster.workers().is_empty());
        sleep(Duration::from_millis(fastrand::u64(..200)));
        let pushed_at = monotonic_now();
        redis.enqueue("default", "Note", json!([count]));
        let entry = app.wait_for_journal("done", count).swap_remove(count - 1);
        Duration::from_secs_f64(entry["time"].as_f64().expect("a time")) - pushed_at
    };
    (1..=15).map(wait).collect()
}
