//! The thread that does a station's chores: lease, heartbeat, counters, signals and the schedule.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant, SystemTime};

use cluster_store::dead::Bounds;
use cluster_store::history::History;
use cluster_store::presence::{self, Capsule, Info, Presence, Pulse, Work};
use cluster_store::{Backlog, Connection, Promoter, Result, keys, owner};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::outage::Outage;
use super::station::{Stage, log_recovered};
use super::watch::{Armed, Key, Watcher};
use super::{REDIS_TIMEOUT, Shift, Station};
use crate::Error;

/// The longest wait between rounds. A round with nothing to do sends no command.
const TICK: Duration = Duration::from_secs(1);

/// The shortest, unless due jobs are waiting: a busy fleet changes the schedule all the time.
const REST: Duration = Duration::from_millis(50);

pub(super) struct Keeper {
    station: Arc<Station>,
    connection: Connection,
    watcher: Watcher,
    /// Changed by each of our own beats, which proves that announcements arrive.
    canary: Arc<Key>,
    signals: Arc<Key>,
    timetables: [Arc<Key>; 2],
    presence: Presence,
    shown_busy: usize,
    /// The processed and failed runs that Sidekiq's counters include.
    counted: (u64, u64),
    next_beat: Instant,
    beat_failed: bool,
    publish_bounds_at: Instant,
    policy_checked: bool,
    promoter: Promoter,
    /// When the next scheduled or retried job is due, in seconds since the epoch.
    next_due: Option<f64>,
    /// Due jobs that are left to the process that got there first, and when to check on it.
    yielded: Option<(Backlog, Instant)>,
    signal_may_wait: bool,
    slot_holders: Vec<String>,
    outage: Outage,
}

impl Keeper {
    pub(super) fn new(station: &Arc<Station>) -> Self {
        let watcher = station.watch.watcher(&station.keeper);
        let identity = station.owner.name();
        Self {
            station: Arc::clone(station),
            connection: Connection::lazy(&station.url, REDIS_TIMEOUT),
            canary: watcher.key(keys::holder_heartbeat(identity)),
            signals: watcher.key(keys::signals(identity)),
            timetables: [keys::SCHEDULE, keys::RETRY].map(|key| watcher.key(key.to_owned())),
            watcher,
            presence: Presence::default(),
            shown_busy: 0,
            counted: (0, 0),
            next_beat: Instant::now() + station.beat_interval,
            beat_failed: false,
            publish_bounds_at: Instant::now(),
            policy_checked: false,
            promoter: Promoter::new(
                crate::flags::variable(cluster_protocol::env::WITH_SIDEKIQ).is_some(),
            ),
            next_due: Some(0.0),
            yielded: None,
            signal_may_wait: false,
            slot_holders: Vec::new(),
            outage: Outage::of(format!("keeping house in {}", station.url)),
        }
    }

    pub(super) fn run(mut self, report: Sender<Result<(), Error>>) {
        let first = self.connection.connect().and_then(|_| self.station.beat(&mut self.connection));
        let joined = first.is_ok();
        if joined {
            // The next beat tries again, and reports a lasting failure.
            let _ = self.after_beat();
        }
        let _ = report.send(first.map_err(Error::store));
        drop(report);
        if !joined {
            self.next_beat = Instant::now();
            std::thread::sleep(REST);
        }
        while !self.station.is_closing() {
            match self.round() {
                Ok(()) => self.outage.succeeded(),
                Err(error) => {
                    let pause = self.outage.failed(error);
                    std::thread::sleep(pause.min(self.station.beat_interval));
                }
            }
            self.wait();
        }
        self.leave();
    }

    fn wait(&self) {
        let due_in =
            self.next_due.map(|at| (at - cluster_store::now()).clamp(0.0, TICK.as_secs_f64()));
        let due_in = due_in.map_or(TICK, Duration::from_secs_f64);
        let began = Instant::now();
        self.station.keeper.wait(Some((began + due_in).min(self.next_beat)));
        if !self.station.is_closing() {
            std::thread::sleep(REST.min(due_in).saturating_sub(began.elapsed()));
        }
    }

    /// Without the lease nothing else matters. The other chores do not hold each other up: at
    /// `maxmemory`, some fail and some do not.
    fn round(&mut self) -> Result<()> {
        self.connection.allow_retry();
        let beating = Instant::now() >= self.next_beat;
        if beating {
            self.beat()?;
        }
        let chores = if beating { self.after_beat() } else { Ok(()) };
        [chores, self.promote(), self.obey_signals(), self.count(), self.publish()]
            .into_iter()
            .collect()
    }

    fn beat(&mut self) -> Result<()> {
        if self.canary.is_armed() && !self.beat_failed {
            self.station.watch.distrust();
        }
        self.station.watch.tidy();
        self.watcher.arm([&self.canary]);
        self.beat_failed = true;
        self.station.beat(&mut self.connection)?;
        (self.beat_failed, self.next_beat) = (false, Instant::now() + self.station.beat_interval);
        self.station.outdated.store(true, SeqCst);
        Ok(())
    }

    fn after_beat(&mut self) -> Result<()> {
        self.warn_of_eviction();
        let sidekiq = self.promoter.look_for_sidekiq(&mut self.connection);
        [sidekiq, self.audit_slots(), self.publish_bounds(), self.flush_history()]
            .into_iter()
            .collect()
    }

    fn warn_of_eviction(&mut self) {
        if !std::mem::replace(&mut self.policy_checked, true)
            && let Some(policy) = cluster_store::evicting_policy(&mut self.connection)
        {
            tracing::warn!(
                url = %self.station.url,
                policy,
                "Redis may delete jobs when its memory is full; set maxmemory-policy to noeviction"
            );
        }
    }

    fn publish_bounds(&mut self) -> Result<()> {
        if Instant::now() >= self.publish_bounds_at {
            let queues = self.station.served.read().names();
            self.station.dead_bounds.publish(&mut self.connection, &queues)?;
            self.publish_bounds_at = Instant::now() + Bounds::RENEWAL;
        }
        Ok(())
    }

    /// What Redis does not take is dropped, as in Sidekiq: it may have taken a part.
    fn flush_history(&mut self) -> Result<()> {
        let mut history = History::default();
        self.station.histories.iter().for_each(|part| history.append(&mut part.lock()));
        history.flush(&mut self.connection, SystemTime::now())
    }

    /// Makes sure that the slots which hold our fetchers back belong to live processes.
    fn audit_slots(&mut self) -> Result<()> {
        let (mut queues, mut anew) = (BTreeSet::new(), false);
        for shift in self.station.shifts() {
            let mut notice = shift.notice.lock();
            queues.extend(notice.contested.iter().cloned());
            anew |= std::mem::take(&mut notice.contested_anew);
        }
        if !queues.is_empty()
            && (anew || !owner::all_alive(&mut self.connection, &self.slot_holders)?)
        {
            self.slot_holders =
                self.station.owner.evict(&mut self.connection, &Vec::from_iter(queues))?;
        }
        Ok(())
    }

    fn promote(&mut self) -> Result<()> {
        if self.station.process.quiet.load(SeqCst) {
            self.next_due = None;
        } else if let Some((backlog, check_at)) = &mut self.yielded {
            let is_over = Instant::now() >= *check_at && {
                *check_at = next_check();
                !backlog.is_being_moved(&mut self.connection)?
            };
            let wait = if is_over { Duration::ZERO } else { TICK };
            self.next_due = Some(cluster_store::now() + wait.as_secs_f64());
            self.yielded.take_if(|_| is_over);
        } else if self.watcher.arm(&self.timetables) != Armed::Already
            || self.next_due.is_some_and(|at| at <= cluster_store::now())
        {
            self.next_due = Some(0.0);
            let is_own = |job: &_| self.station.would_run(job);
            let round = self.promoter.promote(&mut self.connection, &self.station.owner, is_own)?;
            self.next_due = round.next_due;
            self.yielded = round.left_to_others.map(|backlog| (backlog, next_check()));
        }
        Ok(())
    }

    /// The Quiet and Stop buttons of the Web UI.
    fn obey_signals(&mut self) -> Result<()> {
        if self.station.process.info.embedded {
            return Ok(());
        }
        self.signal_may_wait |= matches!(
            self.watcher.arm([&self.signals]),
            Armed::Never | Armed::Now { any_exists: true }
        );
        while self.signal_may_wait {
            match presence::next_signal(&mut self.connection, self.station.owner.name())? {
                Some(name) => raise(&name),
                None => self.signal_may_wait = false,
            }
        }
        Ok(())
    }

    fn count(&mut self) -> Result<()> {
        let Station { processed, failed, outdated, .. } = &*self.station;
        let runs = (processed.load(SeqCst), failed.load(SeqCst));
        if runs != self.counted {
            outdated.store(true, SeqCst);
            presence::count(
                &mut self.connection,
                runs.0 - self.counted.0,
                runs.1 - self.counted.1,
            )?;
            self.counted = runs;
        }
        Ok(())
    }

    fn publish(&mut self) -> Result<()> {
        let shifts = self.station.shifts();
        let running: Vec<_> = shifts.iter().flat_map(|shift| shift.snapshot().0).collect();
        if !self.station.outdated.swap(false, SeqCst) && running.len() == self.shown_busy {
            return Ok(());
        }
        let process = &self.station.process;
        let info = describe(&process.info, &shifts);
        let work = running.iter().map(|busy| Work {
            thread: format!("{}-{}", busy.job.capsule(), busy.place),
            queue: busy.job.queue().to_owned(),
            payload: busy.job.payload().json().to_owned(),
            run_at: busy.started_at as u64,
        });
        let rss_kb = cluster_protocol::usage::rss(info.pid as i32).unwrap_or(0) / 1024;
        let pulse = Pulse { info, quiet: process.quiet.load(SeqCst), rss_kb, work: work.collect() };
        self.shown_busy = running.len();
        let published = self.presence.publish(&mut self.connection, &pulse);
        published.inspect_err(|_| self.station.outdated.store(true, SeqCst))
    }

    fn leave(mut self) {
        self.connection.allow_retry();
        let counted = self.count().and_then(|()| self.flush_history());
        let left = self.station.owner.leave(&mut self.connection);
        let stage = if left.is_ok() { Stage::Left } else { Stage::CutOff };
        match left.and_then(|jobs| counted.map(|()| jobs)) {
            Ok(jobs) => jobs.iter().for_each(log_recovered),
            Err(_) if !self.station.has_joined() => {}
            Err(error) => {
                tracing::error!(%error, "cannot sign off; others will recover any claims")
            }
        }
        self.station.reach(stage);
    }
}

/// The process, with the threads and queues that it has in one Redis.
fn describe(process: &Info, shifts: &[Arc<Shift>]) -> Info {
    let (mut info, mut listed) = (process.clone(), BTreeSet::new());
    for shift in shifts {
        let threads = shift.threads();
        info.concurrency += threads;
        let notice = shift.notice.lock();
        let weights = notice.weights.iter().copied().chain(std::iter::repeat(0));
        let weights = notice.queues.iter().cloned().zip(weights).collect();
        info.capsules.push(Capsule::new(&shift.venue.capsule, threads, weights));
        let unlisted = notice.queues.iter().filter(|&queue| listed.insert(queue.clone()));
        info.queues.extend(unlisted.cloned());
    }
    info
}

/// Spread out, so that the others do not all take over at once from a process that has died.
fn next_check() -> Instant {
    Instant::now() + TICK.mul_f64(0.5 + fastrand::f64())
}

fn raise(name: &str) {
    match format!("SIG{name}").parse() {
        Ok(signal @ (Signal::SIGTSTP | Signal::SIGTERM | Signal::SIGINT | Signal::SIGTTIN)) => {
            let _ = kill(Pid::this(), signal);
        }
        _ => tracing::warn!(signal = name, "ignoring an unknown signal from Redis"),
    }
}
