//! A worker's standing in one Redis, which all its capsules there share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use cluster_store::dead::Bounds;
use cluster_store::history::History;
use cluster_store::owner::Profile;
use cluster_store::{Connection, Owner, Payload, Recovered, RedisUrl, Result};
use parking_lot::{Condvar, Mutex, RwLock};

use super::keeper::Keeper;
use super::served::Served;
use super::watch::Watch;
use super::{Bell, Process, Shift, deaths, spawn, spawn_undisturbed};
use crate::{Capsule, Error};

const BEATS_PER_LIFETIME: f64 = 6.0;

/// Sidekiq's own heartbeat lasts a minute, whatever our lifetime is.
const LONGEST_BEAT_INTERVAL: Duration = Duration::from_secs(10);

/// Runners record into one of this many histories, so that they seldom wait for each other.
const HISTORIES: usize = 16;

pub(crate) struct Station {
    pub url: RedisUrl,
    pub owner: Owner,
    pub(super) process: Arc<Process>,
    pub(super) beat_interval: Duration,
    pub(super) watch: Arc<Watch>,
    pub(super) keeper: Arc<Bell>,
    /// Runs that have ended since the start, and those of them that failed.
    pub processed: AtomicU64,
    pub(super) failed: AtomicU64,
    pub(super) histories: [Mutex<History>; HISTORIES],
    pub(super) dead_bounds: Bounds,
    pub(super) deaths: deaths::Waiting,
    pub(super) served: RwLock<Served>,
    /// The heartbeat in Redis is out of date.
    pub(super) outdated: AtomicBool,
    shifts: Mutex<Vec<Arc<Shift>>>,
    has_joined: AtomicBool,
    closing: AtomicBool,
    stage: Mutex<Stage>,
    stage_changed: Condvar,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Unopened,
    Open,
    /// Closed, with nothing left in Redis.
    Left,
    /// Closed without reaching Redis.
    CutOff,
}

impl Station {
    pub(crate) fn new(process: &Arc<Process>, url: &RedisUrl, profile: &Profile) -> Arc<Self> {
        let beat_interval = Duration::from_secs_f64(profile.lifetime / BEATS_PER_LIFETIME);
        Arc::new(Self {
            url: url.clone(),
            owner: Owner::new(&process.info.identity, profile),
            process: Arc::clone(process),
            beat_interval: beat_interval.min(LONGEST_BEAT_INTERVAL),
            watch: Arc::default(),
            keeper: Arc::default(),
            processed: 0.into(),
            failed: 0.into(),
            histories: Default::default(),
            dead_bounds: profile.dead,
            deaths: deaths::Waiting::default(),
            served: RwLock::default(),
            outdated: true.into(),
            shifts: Mutex::default(),
            has_joined: false.into(),
            closing: false.into(),
            stage: Mutex::new(Stage::Unopened),
            stage_changed: Condvar::new(),
        })
    }

    /// For each of its capsules, before it opens.
    pub(crate) fn serve(&self, capsule: &Capsule) {
        self.served.write().add(capsule);
    }

    /// Whether this worker serves a job's queue and knows its class.
    pub(super) fn would_run(&self, job: &Payload) -> bool {
        self.process.app.knows(job)
            && self.served.read().capsules_for(&job.queue()).next().is_some()
    }

    /// Starts its threads. The outcome of the first beat goes to `report`.
    pub(crate) fn open(self: &Arc<Self>, report: Sender<Result<(), Error>>) -> Result<(), Error> {
        let (station, keeper) = (Arc::clone(self), Keeper::new(self));
        spawn_undisturbed("watch", move || station.watch.run(&station.url))?;
        if !self.process.app.death_handlers.is_empty() {
            let station = Arc::clone(self);
            spawn("deaths", move || deaths::run(&station)).inspect_err(|_| self.close())?;
        }
        self.reach(Stage::Open);
        spawn_undisturbed("keeper", || keeper.run(report)).inspect_err(|_| self.reach(Stage::Left))
    }

    pub(crate) fn shifts(&self) -> Vec<Arc<Shift>> {
        self.shifts.lock().clone()
    }

    pub(super) fn add(&self, shift: &Arc<Shift>) {
        self.shifts.lock().push(Arc::clone(shift));
        self.deaths.bell.ring();
        self.refresh();
    }

    pub(super) fn remove(&self, shift: &Arc<Shift>) {
        self.shifts.lock().retain(|other| !Arc::ptr_eq(other, shift));
        self.refresh();
    }

    /// Has the heartbeat published now.
    pub(crate) fn refresh(&self) {
        self.outdated.store(true, SeqCst);
        self.keeper.ring();
    }

    /// Registers or renews the lease, and recovers the jobs of the dead.
    pub(super) fn beat(&self, connection: &mut Connection) -> Result<()> {
        let beat = self.owner.beat(connection)?;
        if beat.joined && self.has_joined.swap(true, SeqCst) {
            tracing::warn!(url = %self.url, "Redis had forgotten this worker; it has joined again");
        }
        for key in &beat.overridden {
            tracing::warn!(key, "an operator's value stands in for the configured one");
        }
        beat.recovered.iter().for_each(log_recovered);
        self.deaths.set(beat.deaths);
        Ok(())
    }

    pub(super) fn has_joined(&self) -> bool {
        self.has_joined.load(SeqCst)
    }

    pub(super) fn close(&self) {
        self.closing.store(true, SeqCst);
        self.watch.close();
        self.deaths.bell.ring();
        self.keeper.ring();
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    pub(super) fn wait_until_closed(&self, deadline: Instant) {
        let open = |stage: &mut Stage| *stage == Stage::Open;
        self.stage_changed.wait_while_until(&mut self.stage.lock(), open, deadline);
    }

    /// Whether it holds no claim and never will again.
    pub(crate) fn has_left(&self) -> bool {
        *self.stage.lock() == Stage::Left
    }

    pub(super) fn reach(&self, stage: Stage) {
        *self.stage.lock() = stage;
        self.stage_changed.notify_all();
    }
}

pub(super) fn log_recovered(job: &Recovered) {
    let Recovered { owner, jid, class, queue, dead } = job;
    match dead {
        true => tracing::error!(
            owner,
            jid,
            class,
            queue,
            "job keeps killing its process; moved to dead"
        ),
        false => tracing::warn!(owner, jid, class, queue, "job recovered"),
    }
}
