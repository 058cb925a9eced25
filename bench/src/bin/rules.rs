//! What rules by class cost the Rust worker, and how it gets through a flood of paused jobs.
//!
//! - The drain is that of `throughput`: 25 threads and 500,000 no-op jobs. The contenders take turns
//!   for seven rounds, and each one's median counts. The 100 rules name other classes.
//!   `rules PATH` adds the `noop` example of another build as the peer for "no rules".
//! - The flood is a million jobs of a paused class, with one of another class behind them. A job has
//!   started once its queue is empty.
//! - Idle traffic counts all commands, those inside scripts too, for 20 s.

use std::process::Command;
use std::time::{Duration, Instant};

use cluster_bench::jobs::Backlog;
use cluster_bench::{app, cost, heading, median, millis, row, verdict};
use cluster_store::keys;
use cluster_test_support::{Process, until};
use cluster_worker::Client;

const DRAINED_JOBS: u64 = 500_000;
const PAUSED_JOBS: u64 = 1_000_000;
const ROUNDS: usize = 7;
const NO_HURRY: Duration = Duration::from_secs(3600);
const IDLE_TIME: Duration = Duration::from_secs(20);

fn main() {
    drain();
    flood();
}

fn drain() {
    let (app, backlog) = (app(), &mut Backlog::of(DRAINED_JOBS));
    let client = Client::new(&backlog.redis.url()).unwrap();
    let set_rules = |limit: Option<u32>| {
        (0..100).for_each(|n| client.class(&format!("Other{n}")).set_limit(limit).unwrap());
    };
    let mut ours = backlog.noop_worker(&app);
    let mut other_build = std::env::args().nth(1).map(|path| {
        let mut command = Command::new(path);
        command
            .args(ours.get_args())
            .envs(ours.get_envs().filter_map(|(it, value)| Some((it, value?))));
        command
    });
    let mut time = |worker: &mut Command| {
        backlog.refill();
        let mut worker = Process::spawn(worker);
        let rate = backlog.drain_rate(NO_HURRY);
        worker.stop();
        Duration::from_secs_f64(DRAINED_JOBS as f64 / rate)
    };
    let [mut peer, mut plain, mut ruled] = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        peer.extend(other_build.as_mut().map(&mut time));
        plain.push(time(&mut ours));
        set_rules(Some(1));
        ruled.push(time(&mut ours));
        set_rules(None);
    }

    let rate = |times: Vec<Duration>| DRAINED_JOBS as f64 / median(times).as_secs_f64();
    let (peer, plain, ruled) = ((!peer.is_empty()).then(|| rate(peer)), rate(plain), rate(ruled));
    heading(&["The drain", "Jobs a second", "Share of the first", "Target"]);
    let contenders = peer.map(|peer| ("The other build", peer, 0.0)).into_iter();
    let no_rules = ("No rules", plain, if peer.is_some() { 0.97 } else { 0.0 });
    for (name, rate, least) in
        contenders.chain([no_rules, ("100 rules that do not match", ruled, 0.8)])
    {
        let share = rate / peer.unwrap_or(plain);
        let target =
            (least > 0.0).then(|| verdict(&format!("{:.0}%", least * 100.0), share >= least));
        row(&[
            &name,
            &format!("{rate:.0}"),
            &format!("{:.0}%", share * 100.0),
            &target.unwrap_or_default(),
        ]);
    }
}

fn flood() {
    let (app, backlog) = (app(), &mut Backlog::of(1));
    let client = Client::new(&backlog.redis.url()).unwrap();
    let _worker = Process::spawn(&mut backlog.noop_worker(&app));
    until("the worker", || backlog.ask("EXISTS", keys::PROCESSES));
    let (usual_pickup, usual_traffic) = (pickup(backlog, &client), idle_traffic(backlog));

    client.queue("default").pause().unwrap();
    client.class("Flood").pause().unwrap();
    client.prepare_class("Flood").push_bulk((0..PAUSED_JOBS).map(|n| (n,))).unwrap();
    client.prepare_class("Noop").push((0,)).unwrap();
    backlog.ask::<()>("SLOWLOG", "RESET");
    let began = Instant::now();
    client.queue("default").unpause().unwrap();
    until("the job behind the flood", || !backlog.ask::<bool>("EXISTS", keys::queue("default")));
    let first = began.elapsed();
    assert_eq!(backlog.ask::<u64>("LLEN", keys::held("default", "Flood")), PAUSED_JOBS);
    let (pickup, traffic) = (pickup(backlog, &client), idle_traffic(backlog));

    heading(&["", "No rule", "A million paused jobs", "Target"]);
    let in_time = verdict("15 s", first.as_secs() < 15);
    row(&[
        &"The first job behind them starts after",
        &"",
        &format!("{:.1} s", first.as_secs_f64()),
        &in_time,
    ]);
    let as_usual = verdict("2 ms", pickup < Duration::from_millis(2));
    row(&[&"A later one, median", &millis(usual_pickup), &millis(pickup), &as_usual]);
    let is_flat = verdict("under 5, as without rules", traffic < 5.0);
    row(&[
        &"Idle commands a second",
        &format!("{usual_traffic:.1}"),
        &format!("{traffic:.1}"),
        &is_flat,
    ]);
    cost::print_longest(&cost::slow_scripts(&backlog.redis));
}

fn pickup(backlog: &mut Backlog, client: &Client) -> Duration {
    let one = |_| {
        std::thread::sleep(Duration::from_millis(20));
        let began = Instant::now();
        client.prepare_class("Noop").push((0,)).unwrap();
        while backlog.ask("EXISTS", keys::queue("default")) {
            std::thread::sleep(Duration::from_micros(50));
        }
        began.elapsed()
    };
    median((0..100).map(one).collect())
}

fn idle_traffic(backlog: &Backlog) -> f64 {
    let commands = || cost::scripts_and_commands(&backlog.redis)[1];
    std::thread::sleep(IDLE_TIME / 2);
    let before = commands();
    std::thread::sleep(IDLE_TIME);
    (commands() - before) as f64 / IDLE_TIME.as_secs_f64()
}
