use std::f64::consts::TAU;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::host::{Request, Room, Urgency, grant};
use super::simulation::{Setup, World};
use super::*;

const HOUR: f64 = 3600.0;
const DAY: f64 = 24.0 * HOUR;

fn idle(_: f64) -> f64 {
    0.0
}

fn late_share(world: &World) -> f64 {
    world.tally.late as f64 / world.tally.started as f64
}

#[test]
fn days_of_waves_and_bursts_meet_the_target_on_a_fraction_of_the_peak() {
    let mut world = World::new(Setup { job_seconds: 4.0, threads: 3, ..Setup::default() }, 1);
    let daily = |now: f64| 3.0 * (now / DAY * TAU).sin().max(0.0).powi(2) + 0.002;
    let mut rng = fastrand::Rng::with_seed(2);
    while world.now < 3.0 * DAY {
        world.run(rng.f64() * 2.0 * HOUR, daily);
        world.push(rng.usize(10..80));
    }
    let peak_sized = f64::from(world.tally.most_workers) * world.now;
    assert!(late_share(&world) < 0.002, "{:?}", world.tally);
    assert!(world.tally.worker_seconds < 0.25 * peak_sized, "{:?}", world.tally);
}

#[test]
fn a_steady_load_settles_on_one_size() {
    for (seed, rate) in (0..).zip([0.2, 4.0, 9.0, 9.9, 15.0, 40.0, 77.0]) {
        let mut world = World::new(Setup::default(), seed);
        world.run(HOUR / 2.0, |_| rate);
        let busy_workers = rate * 0.5 / 5.0;
        assert_eq!(world.tally.late, 0, "{rate} a second");
        assert!(world.tally.regrowths <= 1, "{rate} a second: {:?}", world.tally);
        assert!(f64::from(world.size()) <= busy_workers * 1.5 + 1.5, "{rate}: {}", world.size());
    }
}

#[test]
fn a_periodic_load_keeps_its_workers_between_the_bursts() {
    for (seed, period) in (0..).zip([20.0, 60.0, 300.0]) {
        let mut world = World::new(Setup::default(), seed);
        for _ in 0..12 {
            world.push(300);
            world.run(period, idle);
        }
        assert_eq!((world.tally.late, world.tally.regrowths), (0, 0), "every {period} s");
        assert!(world.tally.most_workers <= 8, "every {period} s: {:?}", world.tally);
    }
}

#[test]
fn a_group_returns_to_its_minimum_after_scale_down_after() {
    let mut world = World::new(Setup::default(), 1);
    world.push(1);
    world.run(0.2, idle);
    assert_eq!(world.size(), 1);
    world.run(299.0, idle);
    assert_eq!((world.size(), world.tally.most_workers), (1, 1));
    world.run(3.0, idle);
    assert_eq!(world.size(), 0);
}

#[test]
fn every_long_job_gets_a_thread_in_time_and_no_more() {
    for jobs in [2, 7, 16] {
        let mut world = World::new(Setup { threads: 1, job_seconds: 0.01, ..Setup::default() }, 1);
        // Brief jobs come first, so that the estimate is wrong.
        world.run(60.0, |_| 5.0);
        world.setup.job_seconds = HOUR;
        world.push(jobs);
        world.run(400.0, idle);
        assert_eq!((world.tally.late, world.size()), (0, jobs as u32));
    }
}

#[test]
fn spawned_workers_are_started_early_enough_to_boot() {
    for (seed, boot_seconds) in (0..).zip([5.0, 15.0, 30.0]) {
        let mut world = World::new(Setup { boot_seconds, target: 60.0, ..Setup::default() }, seed);
        for _ in 0..3 {
            world.push(2000);
            world.run(900.0, |_| 1.0);
        }
        assert_eq!(world.tally.late, 0, "a boot of {boot_seconds} s");
    }
}

#[test]
fn workers_that_report_nothing_follow_the_load_and_calm_down() {
    let mut world = World::new(Setup { reports: false, threads: 2, ..Setup::default() }, 1);
    world.push(200);
    world.run(HOUR, idle);
    assert_eq!((world.tally.late, world.size()), (0, 0));
    world.run(6.0 * HOUR, |_| 15.0);
    assert!(late_share(&world) < 0.001, "{:?}", world.tally);
    assert!(world.tally.regrowths <= 8, "{:?}", world.tally);
}

#[test]
fn growth_stops_at_a_bottleneck_that_the_workers_share() {
    for seed in 0..10 {
        let rules = Rules { max: 64, ..Setup::default().rules };
        let setup = Setup { bottleneck: 10.0, job_seconds: 0.1, rules, ..Setup::default() };
        let mut world = World::new(setup, seed);
        world.push(50_000);
        world.run(120.0, idle);
        assert!(world.tally.most_workers <= 16, "{seed}: {:?}", world.tally);
        assert!((2..=4).contains(&world.size()), "{seed}: {}", world.size());
        assert_eq!(world.uncapped, world.size(), "more hosts would not help either");
    }
}

#[test]
fn slower_jobs_are_not_taken_for_a_bottleneck() {
    for (seed, after) in (0..).zip([0.6, 1.0, 1.4, 1.8, 2.2, 2.6]) {
        let mut world = World::new(Setup { job_seconds: 0.02, ..Setup::default() }, seed);
        world.push(200_000);
        world.run(after, idle);
        world.setup.job_seconds = 0.045;
        world.run(20.0, idle);
        assert_eq!(world.size(), 16, "slower after {after} s");
    }
}

#[test]
fn growth_stops_at_the_cpus_but_asks_for_more_hosts() {
    let setup = Setup { threads: 1, cpu_per_job: 1.0, bottleneck: 4.0, ..Setup::default() };
    let mut world = World::new(setup, 1);
    world.push(1000);
    world.run(60.0, idle);
    assert_eq!(world.tally.most_workers, 4);
    assert!(world.uncapped > 16, "{}", world.uncapped);
}

#[test]
fn hosts_share_the_demand_evenly() {
    let after_a_burst = |hosts, jobs| {
        let mut world = World::new(Setup { hosts, ..Setup::default() }, 1);
        world.run(1.0, idle);
        world.push(jobs);
        world.run(30.0, idle);
        assert_eq!(world.tally.late, 0);
        world.sizes()
    };
    assert_eq!(after_a_burst(3, 1), [1, 0, 0]);
    let alone = after_a_burst(1, 600)[0];
    for hosts in [2, 3, 8] {
        let sizes = after_a_burst(hosts, 600);
        assert!(sizes.iter().sum::<u32>() <= alone + alone / 3, "{sizes:?}, or {alone} alone");
        assert!(sizes.iter().max().unwrap() - sizes.iter().min().unwrap() <= 1, "{sizes:?}");
    }
}

/// The size after some seconds in which nothing changes but the backlog's age.
fn size_after(seconds: u32, mut load: Load) -> u32 {
    let (mut history, rules) = (History::default(), Setup::default().rules);
    for _ in 0..seconds {
        load.pools[0].backlogs[0].age += 1.0;
        load.size = history.wish(rules, &load).size;
    }
    load.size
}

fn backlog_for(size: u32, busy: u32, limit: Option<(u32, u32)>, peers: Vec<Member>) -> Load {
    let backlogs = vec![Backlog { jobs: 1000, age: 0.0, target: 10.0, limit }];
    let pools = vec![PoolLoad { threads: 5, busy, backlogs, rank: peers.len(), peers }];
    Load {
        seconds: 1.0,
        size,
        ready: size,
        may_grow: true,
        finished: Some(0),
        pools,
        ..Load::default()
    }
}

#[test]
fn no_worker_is_started_for_jobs_that_it_could_not_take() {
    assert_eq!(size_after(60, backlog_for(1, 5, None, vec![])), 16);
    assert_eq!(size_after(60, backlog_for(1, 5, Some((12, 5)), vec![])), 3);
    assert_eq!(size_after(60, backlog_for(1, 2, None, vec![])), 1, "threads are idle");
}

#[test]
fn a_peer_that_does_not_do_its_part_is_not_waited_for() {
    for size in [0, 3] {
        let idler = Member { size, max: 16, threads: 5, ..Member::default() };
        assert_eq!(size_after(3, backlog_for(0, 0, None, vec![idler])), 0);
        assert!(size_after(9, backlog_for(0, 0, None, vec![idler])) > 0);
    }
}

fn request(size: u32, needed: u32, age: f64, target: f64) -> Request {
    let urgency = Urgency::default().then(1.0, &Backlog { jobs: 1, age, target, limit: None });
    Request { size, needed, wished: needed.max(size), urgency, ..Request::default() }
}

fn processes(processes: u32) -> Room {
    Room { processes, bytes: f64::INFINITY }
}

#[test]
fn the_group_nearest_to_missing_its_target_wins() {
    let (urgent, patient) = (request(0, 8, 5.0, 10.0), request(0, 8, 5.0, 600.0));
    assert_eq!(grant(&[patient, urgent], processes(4)), [0, 4]);
    assert_eq!(grant(&[Request { min: 1, ..patient }, urgent], processes(4)), [1, 3]);
    assert_eq!(grant(&[request(0, 8, 601.0, 600.0), urgent], processes(4)), [1, 3], "none starves");
    assert_eq!(grant(&[urgent, urgent], processes(4)), [2, 2]);
}

#[test]
fn room_passes_to_another_group_only_once_it_is_free() {
    let (idle, urgent) = (request(4, 0, 0.0, 10.0), request(0, 3, 5.0, 60.0));
    assert_eq!(grant(&[idle, urgent], processes(4)), [1, 0]);
    let leaving = Request { size: 1, wished: 1, retiring: 1, ..idle };
    assert_eq!(grant(&[leaving, urgent], processes(4)), [1, 2]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(18), ..Default::default() })]

    #[test]
    fn grants_keep_the_bounds_and_come_to_rest(
        groups in prop::collection::vec((0..3_u32, 0..9_u32, 0.0..90.0, 1.0..60.0, 10.0..100.0), 1..5),
        spare in 0..12_u32,
        bytes in 0.0..1500.0,
    ) {
        let requests = groups.iter().map(|&(min, more, age, target, bytes_each)| {
            Request { min, bytes_each, ..request(min, min + more, age, target) }
        });
        let mut requests = Vec::from_iter(requests);
        let cost = |all: &[Request]| all.iter().map(|it| it.bytes_each * f64::from(it.size)).sum::<f64>();
        let fewest = cost(&requests);
        let room = Room { processes: requests.iter().map(|it| it.min).sum::<u32>() + spare, bytes };
        for round in 0..4 {
            let sizes = grant(&requests, room);
            prop_assert!(sizes.iter().sum::<u32>() <= room.processes);
            for (request, size) in requests.iter_mut().zip(sizes) {
                prop_assert!((request.min..=request.wished).contains(&size));
                prop_assert!(round < 3 || size == request.size);
                request.size = size;
            }
            prop_assert!(cost(&requests) <= bytes.max(fewest) + 1e-6);
        }
    }
}
