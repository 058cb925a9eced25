//! How soon an idle worker starts a job, and what being idle costs Redis.
//!
//! A worker with 25 threads is embedded here, so that both ends read one clock. Each time is the
//! median of 200, from just before the command that makes a job available to the job's first line;
//! of several queues, the job is on the lowest. The yardstick is one bare `BRPOP` on the same
//! queues, as each Sidekiq thread does it. Idle cost is Redis's own count of commands, those inside
//! scripts included, over 15 seconds, for `worker/examples/noop.rs` and for Sidekiq.

use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use cluster_bench::{app, heading, median, millis, row, verdict};
use cluster_test_support::{Process, Redis, tool, until};
use cluster_worker::{Capsule, Client, Worker};

const SAMPLES: usize = 200;
/// Long enough for the worker to fall asleep.
const LULL: Duration = Duration::from_millis(10);
const IDLE_SPAN: Duration = Duration::from_secs(15);

fn main() {
    heading(&["From", "To the job's start", "Bare BRPOP", "Target"]);
    let line = |what: &str, time: Duration, bare: String, most: u64| {
        let target = verdict(&format!("under {most} ms"), time < Duration::from_millis(most));
        row(&[&what, &millis(time), &bare, &target]);
    };
    for count in [1, 500] {
        let ours = Rig::new(count).time(|_| {}, Rig::push);
        line(&format!("a push, with {count} queues"), ours, millis(bare_pop(count)), 2);
    }
    line("an unpause", unpause(), String::new(), 10);
    line("a slot that another process frees", freed_slot(), String::new(), 10);
    idle_cost();
}

fn queue_names(count: usize) -> Vec<String> {
    (0..count).rev().map(|n| format!("q{n}")).collect()
}

struct Rig {
    worker: Worker,
    client: Client,
    starts: Receiver<Instant>,
    _redis: Redis,
}

impl Rig {
    fn new(queues: usize) -> Self {
        let (redis, (sender, starts)) = (Redis::start(), channel());
        let capsule = |it: Capsule| queue_names(queues).into_iter().fold(it, Capsule::queue);
        let worker = Worker::builder()
            .redis_url(redis.url())
            .default_capsule(|it| capsule(it).concurrency(25))
            .fallback(move |_| Ok(sender.send(Instant::now())?));
        let client = Client::new(&redis.url()).unwrap();
        Self { worker: worker.start().unwrap(), client, starts, _redis: redis }
    }

    fn push(&self) {
        self.client.prepare_class("Noop").queue("q0").push(()).unwrap();
    }

    fn time(self, prepare: impl Fn(&Self), trigger: impl Fn(&Self)) -> Duration {
        let sample = |_| {
            prepare(&self);
            sleep(LULL);
            let triggered = Instant::now();
            trigger(&self);
            let started = self.starts.recv().unwrap();
            started.checked_duration_since(triggered).expect("the job started too early")
        };
        let time = median((0..SAMPLES).map(sample).collect());
        self.worker.stop();
        time
    }
}

fn unpause() -> Duration {
    let prepare = |rig: &Rig| {
        rig.client.queue("q0").pause().unwrap();
        rig.push();
    };
    Rig::new(1).time(prepare, |rig| rig.client.queue("q0").unpause().unwrap())
}

fn freed_slot() -> Duration {
    let slots = cluster_store::keys::probed("q0");
    let call = |rig: &Rig, words: &[&str]| drop(rig.client.redis().call(words).unwrap());
    let rig = Rig::new(1);
    rig.client.queue("q0").set_limit(Some(1)).unwrap();
    call(&rig, &["SET", &cluster_store::keys::holder_heartbeat("other"), "1"]);
    let prepare = |rig: &Rig| {
        call(rig, &["RPUSH", &slots, "other"]);
        rig.push();
    };
    rig.time(prepare, |rig| call(rig, &["LREM", &slots, "1", "other"]))
}

fn bare_pop(queues: usize) -> Duration {
    let redis = Redis::start();
    let client = Client::new(&redis.url()).unwrap();
    let lists = queue_names(queues).into_iter().map(|name| cluster_store::keys::queue(&name));
    let command: Vec<String> =
        ["BRPOP".into()].into_iter().chain(lists).chain(["2".into()]).collect();
    let sample = |_| {
        scope(|threads| {
            let popped = threads.spawn(|| client.redis().call(&command).map(|_| Instant::now()));
            sleep(LULL);
            let pushed = Instant::now();
            client.prepare_class("Noop").queue("q0").push(()).unwrap();
            popped.join().unwrap().unwrap() - pushed
        })
    };
    median((0..SAMPLES).map(sample).collect())
}

fn idle_cost() {
    let app = app();
    let ours = |threads: &str, queues: usize| {
        let mut worker = app.command("examples/noop");
        worker.arg(threads).args(queue_names(queues).iter().map(|name| format!("-q{name}")));
        worker
    };
    let mut sidekiq = tool("sidekiq");
    sidekiq.args(["-c25", "-r"]).arg(app.write("app.rb", "")).current_dir(app.path());
    let cases = [
        ("cluster-worker, 25 threads, 1 queue", ours("-c25", 1), 0),
        ("cluster-worker, 500 threads, 500 queues", ours("-c500", 500), 0),
        ("the same, with 150 queues paused or full", ours("-c500", 500), 150),
        ("Sidekiq, 25 threads, 1 queue", sidekiq, 0),
    ];
    heading(&["Idle", "Redis commands a second", "Target"]);
    scope(|threads| {
        let runs =
            cases.map(|(name, worker, held)| (name, threads.spawn(move || idle(worker, held))));
        for (name, run) in runs {
            let rate = run.join().unwrap();
            let target = (!name.starts_with("Sidekiq")).then(|| verdict("under 5", rate < 5.0));
            row(&[&name, &format!("{rate:.1}"), &target.unwrap_or_default()]);
        }
    });
}

fn idle(mut worker: Command, held_back: usize) -> f64 {
    let redis = Redis::start();
    let client = Client::new(&redis.url()).unwrap();
    redis.cli(&["SET", &cluster_store::keys::holder_heartbeat("other"), "1"]);
    for (n, name) in queue_names(held_back).iter().enumerate() {
        client.prepare_class("Noop").queue(name).push(()).unwrap();
        client.queue(name).set_limit(Some(1)).unwrap();
        match n % 2 {
            0 => client.queue(name).pause().unwrap(),
            _ => drop(redis.cli(&["RPUSH", &cluster_store::keys::probed(name), "other"])),
        }
    }
    let _worker = Process::spawn(worker.env("REDIS_URL", redis.url()));
    until("the worker", || redis.count(&["SCARD", "processes"]) == 1);
    // Past the first beat, at which the slots in the way are audited once.
    sleep(Duration::from_secs(7));
    redis.cli(&["CONFIG", "RESETSTAT"]);
    sleep(IDLE_SPAN);
    let stats = redis.cli(&["INFO", "stats"]);
    let total = stats.lines().find_map(|line| line.strip_prefix("total_commands_processed:"));
    total.unwrap().trim().parse::<f64>().unwrap() / IDLE_SPAN.as_secs_f64()
}
