//! The record that the jobs keep away from Redis, and the files that hold them up.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

/// One attempt at a job.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempt {
    pub pid: i32,
    pub start: f64,
    /// When it was last known to run.
    pub last_seen: f64,
    pub is_done: bool,
}

/// Every run has a temporary directory of its own.
pub(crate) fn directory() -> PathBuf {
    std::env::temp_dir()
}

pub(crate) fn read() -> String {
    fs::read_to_string(directory().join("journal")).unwrap_or_default()
}

/// How many lines say that this happened to the job.
pub(crate) fn count(journal: &str, event: &str, number: usize) -> usize {
    journal.matches(&format!("{event} {number} ")).count()
}

/// Whether this has happened to each of the jobs.
pub(crate) fn all(event: &str, numbers: &[usize]) -> bool {
    let journal = read();
    numbers.iter().all(|number| count(&journal, event, *number) > 0)
}

/// From now until its release, the job does not end, and is put off whenever it comes due.
pub(crate) fn hold(number: usize) {
    fs::write(directory().join(format!("hold-{number}")), "").unwrap();
}

pub(crate) fn release(numbers: &[usize]) {
    for number in numbers {
        fs::remove_file(directory().join(format!("hold-{number}"))).unwrap();
    }
}

/// The attempts at each job, by their start. One process can have two at once.
pub(crate) fn attempts(journal: &str) -> BTreeMap<usize, Vec<Attempt>> {
    let mut jobs = BTreeMap::<usize, Vec<Attempt>>::new();
    for line in journal.lines() {
        let fields: Vec<&str> = line.split(' ').collect();
        let [event @ ("start" | "running" | "done"), number, pid, start, time] = fields[..] else {
            continue;
        };
        let (pid, start) = (pid.parse().unwrap(), start.parse().unwrap());
        let attempts = jobs.entry(number.parse().unwrap()).or_default();
        attempts.retain(|attempt| (attempt.pid, attempt.start) != (pid, start));
        let last_seen = time.parse().unwrap();
        attempts.push(Attempt { pid, start, last_seen, is_done: event == "done" });
        attempts.sort_by(|a, b| a.start.total_cmp(&b.start));
    }
    jobs
}

/// The time of each start, and how many of the attempts ran just after it.
pub(crate) fn running_at_each_start(attempts: &[Attempt]) -> Vec<(f64, usize)> {
    let steps = |attempt: &Attempt| [(attempt.start, 1), (attempt.last_seen, -1)];
    let mut steps: Vec<(f64, isize)> = attempts.iter().flat_map(steps).collect();
    steps.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut running = 0_usize;
    let at_a_start = |(time, step): (f64, isize)| {
        running = running.saturating_add_signed(step);
        (step > 0).then_some((time, running))
    };
    steps.into_iter().filter_map(at_a_start).collect()
}

/// The time of each start, and how many starts the second up to it has had.
pub(crate) fn starts_in_the_second_before_each(attempts: &[Attempt]) -> Vec<(f64, usize)> {
    let mut starts = Vec::from_iter(attempts.iter().map(|attempt| attempt.start));
    starts.sort_by(f64::total_cmp);
    let since = |time: f64| starts.partition_point(|start| *start <= time - 1.0);
    starts.iter().enumerate().map(|(at, time)| (*time, at + 1 - since(*time))).collect()
}
