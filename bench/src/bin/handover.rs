//! Whether replacing a group's only worker leaves a gap or loses a job, beside stopping the worker
//! and starting another, as an init system would.
//!
//! The worker is this program, which takes half a second to boot. A job of 20 ms is enqueued every
//! 2 ms while the worker is replaced five times, and records how long it had waited. A gap would
//! show as a wait of about one boot.

use std::collections::BTreeSet;
use std::fs::OpenOptions;
use std::io::Write;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use cluster_bench::{heading, millis, row, verdict};
use cluster_protocol::report::monotonic_now;
use cluster_test_support::{App, Cluster, Redis, Signal, signal, until};
use cluster_worker::{Client, Context, Job, Options, Outcome};

const BOOT_TIME: Duration = Duration::from_millis(500);
const REPLACEMENTS: usize = 5;

struct Record;

impl Job for Record {
    const CLASS: &str = "Record";
    /// Its number, and when it was enqueued.
    type Args = (usize, Duration);

    fn perform(&self, (number, enqueued_at): Self::Args, _: &Context) -> Outcome {
        let line = format!("{number} {}\n", (monotonic_now() - enqueued_at).as_micros());
        sleep(Duration::from_millis(20));
        let mut journal = OpenOptions::new().append(true).create(true).open("journal")?;
        Ok(journal.write_all(line.as_bytes())?)
    }
}

/// Keeps 64 MB for good.
struct Leak;

impl Job for Leak {
    const CLASS: &str = "Leak";
    type Args = ();

    fn perform(&self, (): (), _: &Context) -> Outcome {
        std::hint::black_box(vec![1_u8; 64 << 20]).leak();
        Ok(())
    }
}

/// Passes its time limit, and does not stop when asked.
struct Hang;

impl Job for Hang {
    const CLASS: &str = "Hang";
    type Args = ();

    fn options() -> Options {
        Options::new().cluster_timeout(Duration::from_millis(100)).no_retry()
    }

    fn perform(&self, (): (), _: &Context) -> Outcome {
        sleep(Duration::MAX);
        Ok(())
    }
}

struct Stage {
    app: App,
    cluster: Cluster,
    client: Client,
}

fn main() -> ExitCode {
    if std::env::var_os(cluster_protocol::env::ROLE).is_some() {
        sleep(BOOT_TIME);
        return cluster_worker::main(|worker| Ok(worker.job(Record).job(Leak).job(Hang)));
    }
    let restart = |stage: &Stage| drop(stage.app.ctl(&["restart"]).succeeds());
    let leak = |stage: &Stage| drop(stage.client.enqueue::<Leak>(()).expect("Redis"));
    let hang = |stage: &Stage| drop(stage.client.enqueue::<Hang>(()).expect("Redis"));
    let stop = |stage: &Stage| signal(stage.cluster.workers()[0], Signal::SIGTERM);

    heading(&["Replaced five times by", "Jobs", "Lost", "Longest wait", "Target"]);
    measure("A rolling restart", "", REPLACEMENTS, restart);
    measure("The soft memory limit", "soft_limit = '48MB'", REPLACEMENTS, leak);
    measure("The hard memory limit", "hard_limit = '48MB'", REPLACEMENTS, leak);
    measure("A job's overrun", "", REPLACEMENTS, hang);
    // Only once: a second death so soon would be backed off from.
    measure("Peer: stop, then start (once)", "", 1, stop);
    ExitCode::SUCCESS
}

fn measure(name: &str, limit: &str, replacements: usize, replace: impl Fn(&Stage)) {
    let (app, redis) = (cluster_bench::app(), Redis::start());
    let memory = format!("[memory]\ncheck_interval = '100ms'\ngrace_time = 0\n{limit}");
    app.write(
        "cluster.toml",
        format!("redis_url = '{}'\non_exit = 'restart'\n{memory}", redis.url()),
    );
    let program = std::env::current_exe().expect("our own path").display().to_string();
    let mut command = app.cluster(&["--worker=builtin", "-c25", "default", "--", &program]);
    let cluster = app.launch(command.env("RUST_LOG", "warn,cluster_supervisor=info")).ready();
    let mut stage = Stage { app, cluster, client: Client::new(&redis.url()).expect("a URL") };

    let is_over = AtomicBool::new(false);
    let enqueued = thread::scope(|scope| {
        let feeder = scope.spawn(|| feed(&stage.client, &is_over));
        for round in 1..=replacements {
            sleep(BOOT_TIME);
            replace(&stage);
            stage.cluster.nth_ready_worker(round + 1);
        }
        sleep(BOOT_TIME);
        is_over.store(true, Relaxed);
        feeder.join().expect("the feeder")
    });
    until("the queue is empty", || redis.count(&["LLEN", "queue:default"]) == 0);
    assert!(stage.cluster.stop().success());

    let journal = stage.app.read("journal");
    let records = || journal.lines().filter_map(|line| line.split_once(' '));
    let lost = enqueued - records().map(|(number, _)| number).collect::<BTreeSet<&str>>().len();
    let longest = records().filter_map(|(_, wait)| wait.parse().ok()).max().expect("a job");
    let longest = Duration::from_micros(longest);
    let target = verdict("no gap, none lost", lost == 0 && longest < BOOT_TIME / 5);
    let target = if replacements == REPLACEMENTS { target } else { String::new() };
    row(&[&name, &enqueued, &lost, &millis(longest), &target]);
}

fn feed(client: &Client, is_over: &AtomicBool) -> usize {
    let mut enqueued = 0;
    while !is_over.load(Relaxed) {
        client.enqueue::<Record>((enqueued, monotonic_now())).expect("Redis");
        enqueued += 1;
        sleep(Duration::from_millis(2));
    }
    enqueued
}
