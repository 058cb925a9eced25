//! What a job costs when a trickle of them meets many idle processes, and how a burst is spread.
//!
//! Each process has 10 threads; the Ruby ones are forked. For five seconds, 100 jobs a second are
//! pushed with a bare `LPUSH`, to each queue in turn, and each sleeps for 20 ms. CPU times are the
//! kernel's, over those seconds, so they include the push and all that idle processes cost. Only
//! the count of scripts leaves heartbeats out, by taking off five idle seconds.
//!
//! A burst is eight jobs in one `LPUSH`. The even split gives each process a queue of its own.
//!
//! `fleet PROCESSES [QUEUES]` runs one size, and `fleet burst` only the bursts.

use std::collections::HashMap;
use std::process::ExitCode;
use std::thread::{available_parallelism, sleep};
use std::time::{Duration, Instant};

use cluster_bench::cost::{self, cpu_time, scripts_and_commands};
use cluster_bench::{heading, median, millis, row, verdict};
use cluster_store::{Connection, keys, redis};
use cluster_test_support::{App, Cluster, Redis};
use serde_json::json;

const JOBS: u32 = 500;
const SPAN: Duration = Duration::from_secs(5);
const NAP: Duration = Duration::from_millis(20);
const BURST: usize = 8;
const ROUNDS: usize = 9;

const RUBY_APP: &str = r#"
    Sidekiq.logger.level = Logger::WARN
    class Nap
      include Sidekiq::Worker
      def perform
        sleep 0.02
      end
    end
    class Compute
      include Sidekiq::Worker
      def perform
        3_000_000.times { |n| n * n }
        Sidekiq.redis { |redis| redis.lpush("done", Process.pid) }
      end
    end
"#;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Stock,
    Reliable,
    Rust,
}

struct Fleet {
    cluster: Cluster,
    connection: Connection,
    redis: Redis,
    _app: App,
}

/// What a span of time has cost.
struct Spent {
    scripts: f64,
    commands: f64,
    redis: Duration,
    workers: Duration,
}

fn main() -> ExitCode {
    if std::env::var_os("CLUSTER_GROUP").is_some() {
        return cluster_worker::main(|worker| {
            Ok(worker.fallback(|_| {
                sleep(NAP);
                Ok(())
            }))
        });
    }
    let words: Vec<String> = std::env::args().skip(1).collect();
    let chosen = |at: usize| words.get(at).map(|word| Vec::from_iter(word.parse().ok()));
    let sizes = chosen(0).unwrap_or(vec![1, 8, 64, 256]);
    if !sizes.is_empty() {
        trickles(&sizes, &chosen(1).unwrap_or(vec![1, 100]));
    }
    if words.first().is_none_or(|word| word == "burst") {
        bursts();
    }
    ExitCode::SUCCESS
}

fn trickles(sizes: &[usize], queue_counts: &[usize]) {
    heading(&[
        "Queues",
        "Processes",
        "Worker",
        "Scripts a job",
        "Redis CPU a job",
        "Worker CPU a job",
        "Each idle process: commands and Redis CPU a second",
        "3.5 scripts, 3 and 2 times stock",
    ]);
    let mut slow_scripts = Vec::new();
    for (&queues, &processes) in
        queue_counts.iter().flat_map(|it| sizes.iter().map(move |n| (it, n)))
    {
        let names: Vec<String> = (0..queues).map(|n| format!("q{n}")).collect();
        let mut stock = None;
        for (kind, name) in [(Kind::Stock, "Stock"), (Kind::Reliable, "Ruby"), (Kind::Rust, "Rust")]
        {
            let mut fleet = Fleet::start(kind, &[names.join(",")], processes);
            let idle = fleet.spent_on(|_| sleep(SPAN));
            let busy = fleet.spent_on(|fleet| fleet.trickle(&names));
            slow_scripts.extend(cost::slow_scripts(&fleet.redis));
            let (stock_redis, stock_workers) = *stock.get_or_insert((busy.redis, busy.workers));
            let scripts = (busy.scripts - idle.scripts) / f64::from(JOBS);
            let beside = |ours: Duration, stock: Duration| {
                format!("{}, {:.1}×", millis(ours / JOBS), ours.div_duration_f64(stock))
            };
            let process_seconds = processes as f64 * SPAN.as_secs_f64();
            let idle_cpu = millis(idle.redis.div_f64(process_seconds));
            let is_met = scripts <= 3.5
                && busy.redis <= stock_redis * 3
                && busy.workers <= stock_workers * 2;
            row(&[
                &queues,
                &processes,
                &name,
                &format!("{scripts:.1}"),
                &beside(busy.redis, stock_redis),
                &beside(busy.workers, stock_workers),
                &format!("{:.1}, {idle_cpu}", idle.commands / process_seconds),
                &if kind == Kind::Stock { String::new() } else { verdict("all", is_met) },
            ]);
        }
    }
    cost::print_longest(&slow_scripts);
}

fn bursts() {
    heading(&["Eight CPU-bound Ruby jobs", "Most in one process", "Median time", "Target"]);
    let cores = available_parallelism().map_or(1, usize::from).min(4);
    for processes in [4].into_iter().chain((cores < 4).then_some(cores)) {
        let own: Vec<String> = (0..processes).map(|n| format!("q{n}")).collect();
        let (_, even) = Fleet::start(Kind::Stock, &own, 1).bursts(&own);
        row(&[&format!("{processes} processes, split evenly"), &"", &millis(even), &""]);
        for (kind, name) in [(Kind::Stock, "stock"), (Kind::Reliable, "`--reliable-fetch`")] {
            let (most, time) = Fleet::start(kind, &own[..1], processes).bursts(&own[..1]);
            let is_met = most <= BURST.div_ceil(processes) + 1 && time <= even.mul_f64(1.15);
            let target = (kind != Kind::Stock).then(|| verdict("one more than even, 15%", is_met));
            let name = format!("{processes} processes, {name}");
            row(&[&name, &most, &millis(time), &target.unwrap_or_default()]);
        }
    }
}

impl Fleet {
    fn start(kind: Kind, groups: &[String], processes: usize) -> Self {
        let (app, redis) = (cluster_bench::app(), cost::timed_redis());
        app.write("app.rb", RUBY_APP);
        let mut command = app.cluster(&["-c10", "--processes", &processes.to_string()]);
        command
            .args(groups)
            .env("REDIS_URL", redis.url())
            .env("RUST_LOG", "info,cluster_worker=warn");
        match kind {
            Kind::Stock => command.args(["-r./app.rb", "--start=fork"]),
            Kind::Reliable => command.args(["-r./app.rb", "--start=fork", "--reliable-fetch"]),
            Kind::Rust => command.arg("--").arg(std::env::current_exe().unwrap()),
        };
        let cluster = app.launch(&mut command).ready();
        sleep(Duration::from_secs(2));
        Self { cluster, connection: cost::connect(&redis), redis, _app: app }
    }

    fn spent_on(&mut self, work: impl FnOnce(&mut Self)) -> Spent {
        let workers = self.cluster.workers();
        let counts = scripts_and_commands(&self.redis);
        let times = (cpu_time(&workers), cpu_time(&[self.redis.pid()]));
        work(self);
        let (redis, workers) =
            (cpu_time(&[self.redis.pid()]) - times.1, cpu_time(&workers) - times.0);
        let [scripts, commands] = scripts_and_commands(&self.redis);
        let (scripts, commands) = ((scripts - counts[0]) as f64, (commands - counts[1]) as f64);
        Spent { scripts, commands, redis, workers }
    }

    fn push(&mut self, queue: &str, class: &str, count: usize) {
        let job = |_| {
            let (jid, now) = (cluster_store::random_hex(12), cluster_store::now());
            json!({"class": class, "args": [], "queue": queue, "jid": jid, "enqueued_at": now})
        };
        let jobs: Vec<String> = (0..count).map(job).map(|job| job.to_string()).collect();
        redis::Cmd::lpush(keys::queue(queue), jobs).exec(&mut self.connection).unwrap();
    }

    fn trickle(&mut self, queues: &[String]) {
        let began = Instant::now();
        for (n, queue) in (1..=JOBS).zip(queues.iter().cycle()) {
            self.push(queue, "Nap", 1);
            sleep((began + SPAN * n / JOBS).saturating_duration_since(Instant::now()));
        }
        sleep(NAP * 3);
        let lists: Vec<String> = queues.iter().map(|queue| keys::queue(queue)).collect();
        let left = redis::cmd("EXISTS").arg(lists).arg(keys::RETRY).query(&mut self.connection);
        assert_eq!(left, Ok(0), "jobs were left or have failed");
    }

    /// The most jobs that one process got in any round, and the median time of a round.
    fn bursts(&mut self, queues: &[String]) -> (usize, Duration) {
        let (mut most, mut times) = (0, Vec::new());
        for _ in 0..ROUNDS {
            let (began, mut counts) = (Instant::now(), HashMap::<i32, usize>::new());
            queues.iter().for_each(|queue| self.push(queue, "Compute", BURST / queues.len()));
            for _ in 0..BURST {
                let done = redis::Cmd::brpop("done", 60.0).query(&mut self.connection);
                let (_, pid): (String, i32) = done.unwrap();
                *counts.entry(pid).or_default() += 1;
            }
            times.push(began.elapsed());
            most = counts.into_values().fold(most, usize::max);
            sleep(Duration::from_millis(100));
        }
        (most, median(times))
    }
}
