//! The numbered jobs, and the producer that pushes each exactly once.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cluster_store::keys;
use cluster_test_support::eventually;
use serde_json::json;

use crate::{journal, now, servers};

pub(crate) const OPEN: &str = "open";
pub(crate) const LIMITED: &str = "limited";
pub(crate) const STOCK: &str = "stock";
/// Stands for the jobs of the class `RuledJob`, which are pushed to [`OPEN`].
pub(crate) const RULED: &str = "ruled";
/// The one queue that is on another Redis.
pub(crate) const PRIVATE: &str = "private";

/// Comes twice a second, as seconds of work: enough to fill any limit, and for every fault to meet
/// running jobs, but little for the CPU.
const BURST: [(&str, f64, usize); 5] =
    [(LIMITED, 0.08, 6), (OPEN, 0.15, 8), (OPEN, 0.6, 4), (RULED, 0.05, 3), (STOCK, 0.2, 1)];
const PAUSE: Duration = Duration::from_millis(500);
const MOST_ADDED_TO_A_BURST: usize = 250;

/// Pushes only if the counter is as expected, so that a repeat is harmless. Returns the counter.
const PUSH: &str = "
    local pushed = redis.call('GET', 'fault-run:pushed') or '0'
    if pushed ~= ARGV[1] then return pushed end
    for i = 3, #ARGV, 2 do
      if ARGV[i] == 'schedule' then redis.call('ZADD', ARGV[i], 0, ARGV[i + 1])
      else redis.call('LPUSH', ARGV[i], ARGV[i + 1]) end
    end
    redis.call('SET', 'fault-run:pushed', ARGV[2])
    return ARGV[2]";

/// A job's number is its place in the producer's list.
#[derive(Clone, Default)]
pub(crate) struct Job {
    pub queue: String,
    /// When Redis confirmed it. A job that it refused has none.
    pub pushed_at: Option<f64>,
    /// Redis had confirmed it, and later no longer had its push.
    pub is_forgotten: bool,
}

#[derive(Clone, Copy)]
enum Manner {
    Plain,
    Scheduled,
    Limited { seconds: u32 },
}

pub(crate) struct Producer(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    master_url: Arc<Mutex<String>>,
    jobs: Vec<Job>,
    /// How many jobs there were after the last push. Redis keeps the same number.
    counter: usize,
    short_jobs_to_add: usize,
    has_stopped: bool,
}

impl Producer {
    /// Keeps up the load from a thread, until it is stopped.
    pub(crate) fn start(master_url: Arc<Mutex<String>>) -> Self {
        let state = Arc::new(Mutex::new(State { master_url, ..State::default() }));
        let shared = Arc::clone(&state);
        std::thread::spawn(move || {
            while shared.lock().unwrap().push_burst() {
                std::thread::sleep(PAUSE);
            }
        });
        Self(state)
    }

    pub(crate) fn add_short_jobs(&self, count: usize) {
        self.0.lock().unwrap().short_jobs_to_add += count;
    }

    /// Pushes a job that ends at once to each queue, and returns their numbers.
    pub(crate) fn push(&self, queues: &[String]) -> Vec<usize> {
        self.0.lock().unwrap().push(&instant(queues), Manner::Plain)
    }

    /// The same, with jobs that run until their release.
    pub(crate) fn push_held(&self, queues: &[String]) -> Vec<usize> {
        self.hold(queues, Manner::Plain)
    }

    /// The same, with jobs in `schedule` that are due, and that are put off until their release.
    pub(crate) fn schedule_held(&self, queues: &[String]) -> Vec<usize> {
        self.hold(queues, Manner::Scheduled)
    }

    /// The same, with jobs that have a time limit.
    pub(crate) fn push_hanging(&self, queues: &[String], seconds: u32) -> Vec<usize> {
        self.hold(queues, Manner::Limited { seconds })
    }

    fn hold(&self, queues: &[String], manner: Manner) -> Vec<usize> {
        let mut state = self.0.lock().unwrap();
        (state.jobs.len()..).take(queues.len()).for_each(journal::hold);
        state.push(&instant(queues), manner)
    }

    /// Numbers a job that `push` takes to a private Redis. Returns the number if that confirmed it.
    pub(crate) fn push_privately(&self, push: impl FnOnce(usize) -> bool) -> Option<usize> {
        let mut state = self.0.lock().unwrap();
        let number = state.jobs.len();
        let pushed_at = push(number).then(now);
        state.jobs.push(Job { queue: PRIVATE.to_owned(), pushed_at, is_forgotten: false });
        pushed_at.map(|_| number)
    }

    pub(crate) fn numbers_on(&self, queue: &str) -> Vec<usize> {
        let jobs = &self.0.lock().unwrap().jobs;
        (0..jobs.len()).filter(|number| jobs[*number].queue == queue).collect()
    }

    /// Returns every job. A last push makes sure that Redis has forgotten no more.
    pub(crate) fn stop(&self) -> Vec<Job> {
        while self.0.lock().unwrap().short_jobs_to_add > 0 {
            std::thread::sleep(PAUSE);
        }
        let mut state = self.0.lock().unwrap();
        state.push_burst();
        state.has_stopped = true;
        state.jobs.clone()
    }
}

fn instant(queues: &[String]) -> Vec<(&str, f64)> {
    queues.iter().map(|queue| (queue.as_str(), 0.0)).collect()
}

impl State {
    /// Returns false once the producer has stopped.
    fn push_burst(&mut self) -> bool {
        if !self.has_stopped {
            let added = self.short_jobs_to_add.min(MOST_ADDED_TO_A_BURST);
            self.short_jobs_to_add -= added;
            let parts = BURST.into_iter().chain([(OPEN, 0.0, added)]);
            let jobs = parts.flat_map(|(queue, seconds, count)| vec![(queue, seconds); count]);
            self.push(&jobs.collect::<Vec<_>>(), Manner::Plain);
        }
        !self.has_stopped
    }

    fn push(&mut self, jobs: &[(&str, f64)], manner: Manner) -> Vec<usize> {
        let numbers = self.jobs.len()..self.jobs.len() + jobs.len();
        let mut words =
            ["EVAL", PUSH, "0", "", &numbers.end.to_string()].map(String::from).to_vec();
        for (number, (queue, seconds)) in numbers.clone().zip(jobs) {
            let (class, queue) =
                if *queue == RULED { ("RuledJob", OPEN) } else { ("NumberedJob", *queue) };
            let mut job = json!({
                "class": class, "args": [number, seconds], "queue": queue,
                "jid": format!("{number:024x}"), "retry": true, "enqueued_at": cluster_store::now(),
            });
            if let Manner::Limited { seconds } = manner {
                job["cluster_timeout"] = seconds.into();
            }
            let is_scheduled = matches!(manner, Manner::Scheduled);
            let key = if is_scheduled { keys::SCHEDULE.to_owned() } else { keys::queue(queue) };
            words.extend([key, job.to_string()]);
        }
        while self.counter != numbers.end {
            words[3] = self.counter.to_string();
            self.counter = eventually("Redis take a push", || {
                let url = self.master_url.lock().unwrap().clone();
                servers::query(&url, &words).ok()
            });
            let missing = self.jobs.iter_mut().skip(self.counter);
            missing.filter(|job| job.queue != PRIVATE).for_each(|job| job.is_forgotten = true);
        }
        let job = Job { pushed_at: Some(now()), ..Job::default() };
        self.jobs.extend(jobs.iter().map(|(queue, _)| Job { queue: (*queue).into(), ..job }));
        numbers.collect()
    }
}
