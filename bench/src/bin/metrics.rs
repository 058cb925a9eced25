//! What metrics cost: a scrape's time, the exporter's memory, and the workers' throughput.
//!
//! - Small: one worker and one queue. Large: 64 built-in workers that each serve all of 1,000
//!   queues. Each queue has run a job of a class of its own, and is then paused with 100 jobs on it.
//! - A scrape is timed from connecting to the last byte, and the median of 21 counts. Memory is read
//!   after those. "All" is the PSS of parent, guard and exporter, since a fork shares the parent's.
//! - The peer is a Ruby process that reads only the sizes and latencies of the same queues, and the
//!   processes, through Sidekiq's API, as the sidekiq-prometheus-exporter gem does.
//! - Throughput: the `noop` example drains 300,000 jobs with 25 threads under `cluster`, with the
//!   exporter on and off by turns. The median of 11 rounds of each counts.

use std::fmt::Write;
use std::time::{Duration, Instant};

use cluster_bench::jobs::Backlog;
use cluster_bench::{heading, median, megabytes, millis, row, verdict};
use cluster_protocol::usage::{self, Memory};
use cluster_test_support::{PATIENCE, Process, Redis, Scrape, free_port, tool};

const SCRAPES: usize = 21;
const NOOP_JOBS: u32 = 300_000;
const ROUNDS: usize = 11;

/// Pushes `ARGV[2]` jobs to each of `ARGV[1]` queues, of the classes `Job1` and so on.
/// With an `ARGV[3]`, it pauses them first.
const FILL: &str = r#"
    local now = redis.call('TIME')[1]
    for n = 1, ARGV[1] do
        redis.call('SADD', 'queues', 'q' .. n)
        if ARGV[3] then redis.call('SET', 'limit_fetch:pause:q' .. n, 1) end
        local job = '{"class":"Job%d","args":[],"queue":"q%d","jid":"%024d","enqueued_at":%s.0}'
        for jid = 1, ARGV[2] do
            redis.call('LPUSH', 'queue:q' .. n, job:format(n, n, jid, now))
        end
    end"#;

const RUBY_PEER: &str = r#"
    require "sidekiq/api"
    Redis.silence_deprecations = true if Redis.respond_to?(:silence_deprecations=)
    times = Array.new(5) do
      started = Process.clock_gettime(Process::CLOCK_MONOTONIC)
      Sidekiq::Queue.all.map { |queue| [queue.size, queue.latency] }
      Sidekiq::ProcessSet.new.to_a
      Process.clock_gettime(Process::CLOCK_MONOTONIC) - started
    end
    warn "took #{times.sort[2]}"
    sleep"#;

struct Cost {
    scrape: Duration,
    bytes: usize,
    exporter: Memory,
    all_pss: u64,
}

fn main() {
    heading(&["Exporter", "Scrape", "Text", "USS", "PSS", "RSS", "Peak RSS", "All"]);
    let mut large = Vec::new();
    for (size, queues, workers) in [("Small", 1, 1), ("Large", 1000, 64)] {
        for (how, with_peer) in [("spawn", false), ("fork", workers > 1)] {
            let cost = measure(&format!("{size}, {how}"), how, queues, workers, with_peer);
            large.extend((workers > 1).then_some(cost));
        }
    }
    let (without, with) = throughput();
    let loss = 1.0 - with / without;
    heading(&["No-op jobs a second, no exporter", "With job metrics", "Cost"]);
    row(&[&without.round(), &with.round(), &format!("{:.1}%", loss * 100.0)]);

    let quick = large.iter().all(|cost| cost.scrape < Duration::from_millis(100));
    let light = large.iter().all(|cost| cost.exporter.rss < 8 << 20);
    println!("\n- {}", verdict("A large scrape under 100 ms", quick));
    println!("- {}", verdict("The exporter under 8 MB RSS, between scrapes", light));
    println!("- {}", verdict("Job metrics cost under 10% of no-op throughput", loss < 0.1));
}

fn config(queues: u32) -> String {
    (1..=queues).fold(String::new(), |mut config, n| {
        let _ = writeln!(
            config,
            "[[queue]]\nname = 'q{n}'\nworker_name = 'Job{n}'\nurgency = 'low'\n\
             feature_category = 'category_{}'\nresource_boundary = 'unknown'\n\
             [job.Job{n}]\ncommand = ['true']",
            n % 50
        );
        config
    })
}

fn measure(name: &str, how: &str, queues: u32, workers: u32, with_peer: bool) -> Cost {
    let (app, redis, port) = (cluster_bench::app(), Redis::start(), free_port());
    app.write("cluster.toml", config(queues));
    let mut command = app.cluster(&["--metrics-listen", &port.to_string(), "-c", "2", "*"]);
    command.args(["--exporter-start", how, "--processes", &workers.to_string()]);
    let cluster = app.launch(command.env("REDIS_URL", redis.url())).ready();
    redis.cli(&["EVAL", FILL, "0", &queues.to_string(), "1"]);
    Scrape::when(port, "sidekiq_jobs_completion_seconds_count", queues.into());
    redis.cli(&["EVAL", FILL, "0", &queues.to_string(), "100", "paused"]);
    let bytes = Scrape::when(port, "sidekiq_processes", workers.into()).0.len();

    let time_scrape = |_| {
        let started = Instant::now();
        let scrape = Scrape::of(port);
        let took = started.elapsed();
        scrape.assert(&[("sidekiq_enqueued_jobs", f64::from(queues * 100))]);
        took
    };
    let scrape = median((0..SCRAPES).map(time_scrape).collect());
    let [exporter, guard, parent] =
        [cluster.service("exporter"), cluster.service("guard"), cluster.pid()].map(memory);
    let cost = Cost { scrape, bytes, exporter, all_pss: exporter.pss + guard.pss + parent.pss };
    let (text, all) = (megabytes(cost.bytes as u64), megabytes(cost.all_pss));
    print_row(name, scrape, &text, cluster.service("exporter"), &all);
    if with_peer {
        measure_peer(&redis);
    }
    cost
}

fn measure_peer(redis: &Redis) {
    let peer = Process::spawn(tool("ruby").env("REDIS_URL", redis.url()).args(["-e", RUBY_PEER]));
    let took = peer.wait_for("the peer's time", |lines| {
        lines.iter().find_map(|line| line.strip_prefix("took ")?.parse().ok())
    });
    print_row("Large, Sidekiq's API", Duration::from_secs_f64(took), "", peer.pid(), "");
}

fn print_row(name: &str, scrape: Duration, text: &str, pid: i32, all: &str) {
    let Memory { uss, pss, rss } = memory(pid);
    let status = procfs::process::Process::new(pid).and_then(|process| process.status());
    let peak = status.ok().and_then(|status| status.vmhwm).expect("a live process") << 10;
    let [uss, pss, rss, peak] = [uss, pss, rss, peak].map(megabytes);
    row(&[&name, &millis(scrape), &text, &uss, &pss, &rss, &peak, &all]);
}

fn memory(pid: i32) -> Memory {
    usage::memory(pid).expect("a live process")
}

/// The median jobs a second without an exporter, and with one.
fn throughput() -> (f64, f64) {
    let backlog = &mut Backlog::of(NOOP_JOBS.into());
    let round = |_| (drain(backlog, None), drain(backlog, Some(free_port())));
    let (without, with) = (0..ROUNDS).map(round).unzip();
    let middle = |mut rates: Vec<f64>| *rates.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1;
    (middle(without), middle(with))
}

fn drain(backlog: &mut Backlog, port: Option<u16>) -> f64 {
    let app = cluster_bench::app();
    let listen = port.map_or("off".to_owned(), |port| port.to_string());
    let mut command = app.cluster(&["--metrics-listen", &listen, "-c", "25", "default", "--"]);
    command.arg(app.command("examples/noop").get_program());
    command.env("REDIS_URL", backlog.redis.url()).env("RUST_LOG", "warn");
    backlog.refill();
    let _cluster = app.launch(&mut command);
    let rate = backlog.drain_rate(PATIENCE);
    if let Some(port) = port {
        Scrape::when(port, "sidekiq_jobs_completion_seconds_count", NOOP_JOBS.into());
    }
    rate
}
