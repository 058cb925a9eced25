//! The fault run: numbered jobs through three clusters while things break, then an audit of the
//! jobs' own records. `scripts/fault-run` runs it at full size; see `docs/fault-run.md`.

mod audit;
mod faults;
mod fleet;
mod load;
mod servers;

use std::time::Duration;

use crate::audit::Audit;
use crate::faults::{Fault, Kind};
use crate::fleet::Fleet;
use crate::load::{Producer, Queue};

const SHORT_RUN_JOBS: u64 = 7_000;
/// Every kind of fault happens once for each so many jobs, or part of them.
const JOBS_PER_ROUND: u64 = 20_000;

fn setting(variable: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{variable} is no number"));
    std::env::var(variable).map_or(default, parse)
}

/// Seconds on the clock that the jobs write down.
fn now() -> f64 {
    cluster_protocol::report::monotonic_now().as_secs_f64()
}

#[test]
fn no_job_is_lost_and_no_limit_exceeded_under_faults() {
    let (seed, jobs) = (setting("FAULT_RUN_SEED", 1), setting("FAULT_RUN_JOBS", SHORT_RUN_JOBS));
    let (began, mut random) = (now(), fastrand::Rng::with_seed(seed));
    let mut plan = Kind::ALL.repeat(jobs.div_ceil(JOBS_PER_ROUND).max(1) as usize);
    random.shuffle(&mut plan);

    let mut fleet = Fleet::start();
    let mut producer = Producer::new(&fleet.servers.url());
    let mut faults = vec![Fault::kill_the_control(&mut fleet, &mut producer)];
    for (step, kind) in (1..).zip(&plan) {
        fleet.wait_until_healthy();
        std::thread::scope(|scope| {
            scope.spawn(|| producer.push_up_to(jobs * step / plan.len() as u64));
            std::thread::sleep(Duration::from_millis(random.u64(200..600)));
            let fault = Fault::inject(*kind, &mut fleet, &mut random);
            println!("{:6.1} s  {fault}", fault.began - began);
            faults.push(fault);
        });
    }
    fleet.wait_until_healthy();
    producer.push_up_to(jobs);
    let ending = fleet.drain_and_stop();

    let audit = |belongs: fn(Queue) -> bool| {
        let numbers = (0..=jobs).filter(|number| belongs(Queue::of(*number)));
        Audit::of(numbers, &ending, &faults, &producer.gaps)
    };
    let (ours, stock) = (audit(|q| q != Queue::Control), audit(|q| q == Queue::Control));
    println!("\nSeed {seed}, {} faults, {:.0} s\n", faults.len(), now() - began);
    audit::print(&ours, &stock, &ending);

    assert_eq!(ours.failures(), [""; 0]);
    assert_eq!(ending.leftovers, [""; 0]);
    assert!(stock.lost.contains(&0), "the audit missed the job that stock Sidekiq lost");
}
