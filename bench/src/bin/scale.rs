//! Whether time and memory grow no faster than the work.
//!
//! Each layout runs at a quarter of its size and then at full size: 10,000 queues, a million queued
//! jobs and a million scheduled ones that are due. The workers are the `noop` example, on a Redis
//! without persistence. In one layout 256 workers share out the queues; in the other one worker has
//! them all. The queues are paused while the workers start, so that starting and working are
//! timed apart. Four times the work may cost up to five times as much, which leaves
//! room for noise.
//!
//! A full run takes minutes. `scale DIVISOR [WORKERS]` divides all sizes, and runs one layout.

use std::time::{Duration, Instant};

use cluster_bench::{app, cost, heading, megabytes, millis, row, verdict};
use cluster_protocol::usage;
use cluster_store::{Connection, Payload, keys, push, redis, schedule};
use cluster_test_support::{App, Redis};
use serde_json::value::RawValue;

const ALLOWED_GROWTH: f64 = 5.0;
const BATCH: usize = 10_000;
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
struct Size {
    workers: usize,
    queues: usize,
    /// Queued, and as many again scheduled.
    jobs: usize,
}

enum Cost {
    Time(Duration),
    Memory(u64),
}

fn main() {
    let number = |at| std::env::args().nth(at).map(|text| text.parse::<usize>().expect("a number"));
    let divisor = number(1).unwrap_or(1);
    for workers in number(2).map_or(vec![256, 1], |only| vec![only]) {
        let size = |by: usize| Size {
            workers: (workers / by).max(1),
            queues: 10_000 / by,
            jobs: 1_000_000 / by,
        };
        let sizes = [size(4 * divisor), size(divisor)];
        let [(small, _), (large, slow_scripts)] = sizes.map(measure);
        let [quarter, full] = sizes.map(|Size { workers, queues, jobs }| {
            format!("{workers} × noop, {queues} queues, {jobs} + {jobs} jobs")
        });
        heading(&["", &quarter, &full, "Growth", "Target"]);
        for ((what, small), (_, large)) in small.iter().zip(&large) {
            let growth = large.amount() / small.amount();
            let target = verdict("linear", growth <= ALLOWED_GROWTH);
            row(&[what, &small.shown(), &large.shown(), &format!("{growth:.1}×"), &target]);
        }
        cost::print_longest(&slow_scripts);
    }
}

/// The costs, and the times of the slow scripts.
fn measure(size: Size) -> (Vec<(&'static str, Cost)>, Vec<Duration>) {
    let (app, server) = (app(), cost::timed_redis());
    let mut redis = Connection::open(&server.url().parse().unwrap(), PATIENCE).unwrap();
    configure(&app, &server, size);
    load(&mut redis, size);

    let mut costs = Vec::new();
    let mut clock = Instant::now();
    let mut lap = |what| {
        costs.push((what, Cost::Time(std::mem::replace(&mut clock, Instant::now()).elapsed())))
    };
    app.ctl(&["pause", "*"]).succeeds();
    lap("`clusterctl pause '*'`");
    let mut cluster = app.start(&[]);
    lap("Start, until all are ready");
    app.ctl(&["queues"]).succeeds();
    lap("`clusterctl queues`");
    app.ctl(&["unpause", "*"]).succeeds();
    wait_until_empty(&mut redis, size);
    lap("Work off the queued jobs");
    release_schedule(&mut redis);
    wait_until_empty(&mut redis, size);
    lap("Work off the scheduled jobs");
    let pss = |pid| usage::memory(pid).unwrap().pss;
    let (parent, workers) = (pss(cluster.pid()), cluster.workers().into_iter().map(pss).sum());
    assert!(cluster.stop().success());
    lap("Stop");
    assert_eq!(server.count(&["GET", keys::PROCESSED]), 2 * size.jobs as u64);
    costs.push(("The parent's PSS", Cost::Memory(parent)));
    costs.push(("All workers' PSS", Cost::Memory(workers)));
    (costs, cost::slow_scripts(&server))
}

/// The catalog deals the queues out by `feature_category`, and each group selects one category.
fn configure(app: &App, server: &Redis, size: Size) {
    let noop = std::env::current_exe().unwrap().with_file_name("examples/noop");
    let mut config = format!(
        "redis_url = '{}'\nworker = 'builtin'\ncommand = {noop:?}\nconcurrency = 5\n\
         env.RUST_LOG = 'warn'\n",
        server.url()
    );
    config
        .extend((0..size.workers).map(|n| format!("[[group]]\nqueues = 'feature_category={n}'\n")));
    config.extend(
        (0..size.queues).map(|n| {
            format!("[[queue]]\nname = 'q{n}'\nfeature_category = '{}'\n", n % size.workers)
        }),
    );
    app.write("cluster.toml", config);
}

/// The scheduled jobs wait under another key until their turn.
fn load(redis: &mut Connection, size: Size) {
    let arguments = RawValue::from_string("[]".to_owned()).unwrap();
    let batch = |first: usize| -> Vec<Payload> {
        let numbers = first..size.jobs.min(first + BATCH);
        numbers
            .map(|n| Payload::new("Noop", &arguments, &format!("q{}", n % size.queues)))
            .collect()
    };
    for first in (0..size.jobs).step_by(BATCH) {
        push(redis, &mut batch(first)).unwrap();
        schedule(redis, &batch(first), first as f64).unwrap();
    }
    redis::cmd("RENAME").arg(keys::SCHEDULE).arg("later").exec(redis).unwrap();
}

fn release_schedule(redis: &mut Connection) {
    redis::cmd("RENAME").arg("later").arg(keys::SCHEDULE).exec(redis).unwrap();
}

fn wait_until_empty(redis: &mut Connection, size: Size) {
    let mut exists = redis::cmd("EXISTS");
    exists.arg(keys::SCHEDULE);
    (0..size.queues).for_each(|n| _ = exists.arg(keys::queue(&format!("q{n}"))));
    let deadline = Instant::now() + PATIENCE;
    while exists.query::<usize>(redis).unwrap() > 0 {
        assert!(Instant::now() < deadline, "the jobs were not worked off");
        std::thread::sleep(Duration::from_millis(100));
    }
}

impl Cost {
    fn amount(&self) -> f64 {
        match self {
            Self::Time(time) => time.as_secs_f64(),
            Self::Memory(bytes) => *bytes as f64,
        }
    }

    fn shown(&self) -> String {
        match self {
            Self::Time(time) => millis(*time),
            Self::Memory(bytes) => megabytes(*bytes),
        }
    }
}
