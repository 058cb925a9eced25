//! Seeded arrivals for three groups, and the fixed sizes that go with them.

use std::f64::consts::TAU;

use fastrand::Rng;

pub(crate) const SECONDS: f64 = 240.0;
pub(crate) const THREADS: usize = 2;

/// A queue, its target, and the mean time of its jobs.
pub(crate) const GROUPS: [(&str, f64, f64); 3] = [
    ("within_3_seconds", 3.0, 0.2),
    ("within_6_seconds", 6.0, 0.5),
    ("within_15_seconds", 15.0, 1.0),
];

/// The threads that each group's load would fill at its highest.
const PEAK_THREADS: f64 = 16.0;

#[derive(Clone, Copy)]
pub(crate) struct Job {
    pub(crate) at: f64,
    pub(crate) group: usize,
    pub(crate) seconds: f64,
}

/// In order of arrival.
pub(crate) struct Trace(pub(crate) Vec<Job>);

impl Trace {
    /// A trickle, and three bursts for each group, of twice its target but at most 15 s.
    pub(crate) fn bursty() -> Self {
        Self::with(|group, now| {
            let phase = (now + 80.0 - 10.0 - 20.0 * group as f64) % 80.0;
            let length = (2.0 * GROUPS[group].1).min(15.0);
            if phase < length { 1.0 } else { 0.02 }
        })
    }

    /// One day: a quiet night, a morning peak and a lower one in the afternoon.
    pub(crate) fn daily() -> Self {
        Self::with(|group, now| {
            let hour = now / SECONDS * 24.0 - 0.5 * group as f64;
            let hill = |top: f64, width: f64| (-((hour - top) / width).powi(2) / 2.0).exp();
            0.02 + 0.95 * hill(10.0, 1.4) + 0.5 * hill(15.0, 1.8)
        })
    }

    /// Arrivals are random, at a `share` of the peak. Job times are log-normal.
    fn with(share: impl Fn(usize, f64) -> f64) -> Self {
        let (mut rng, mut jobs) = (Rng::with_seed(18), Vec::new());
        for (group, (_, _, mean)) in GROUPS.into_iter().enumerate() {
            let mut at = 0.0;
            while at < SECONDS {
                at -= (1.0 - rng.f64()).ln() * mean / PEAK_THREADS;
                let normal = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos();
                if at < SECONDS && rng.f64() < share(group, at) {
                    jobs.push(Job { at, group, seconds: mean * (0.5 * normal - 0.125).exp() });
                }
            }
        }
        jobs.sort_by(|a, b| a.at.total_cmp(&b.at));
        Self(jobs)
    }

    fn of(&self, group: usize) -> impl Iterator<Item = &Job> {
        self.0.iter().filter(move |job| job.group == group)
    }

    /// The workers that keep up with each group's busiest five seconds.
    pub(crate) fn peak_sizes(&self) -> [u32; 3] {
        const WINDOW: f64 = 5.0;
        [0, 1, 2].map(|group| {
            let mut work = [0.0; (SECONDS / WINDOW) as usize];
            self.of(group).for_each(|job| work[(job.at / WINDOW) as usize] += job.seconds);
            (work.into_iter().fold(0.0, f64::max) / WINDOW / THREADS as f64).ceil() as u32
        })
    }

    /// The workers that keep up with each group's mean.
    pub(crate) fn mean_sizes(&self) -> [u32; 3] {
        let work = |group| self.of(group).map(|job| job.seconds).sum::<f64>();
        [0, 1, 2].map(|group| (work(group) / SECONDS / THREADS as f64).ceil() as u32)
    }
}
