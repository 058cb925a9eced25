//! The thread that settles a shift's jobs and claims new ones, and sleeps while there are none.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cluster_store::lane::{ClaimId, Delivery, Demand, Fate, Lane, Supply};
use cluster_store::{Connection, Result};

use super::menu::{Menu, Outlook};
use super::outage::Outage;
use super::shift::{Claimed, Errand};
use super::shortlist::Shortlist;
use super::{REDIS_TIMEOUT, Shift, Station};
use crate::{Capsule, Context, Payload};

/// Without tracking, the wait between claims grows from the first to the second.
const POLL: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(500));

pub(super) struct Fetcher {
    station: Arc<Station>,
    shift: Arc<Shift>,
    connection: Connection,
    lane: Lane,
    menu: Menu,
    shortlist: Shortlist,
    unsettled: Vec<(ClaimId, Fate)>,
    /// Redis may hold claims of ours that we never heard of.
    in_doubt: bool,
    /// When to claim although no key has changed; `None` for never.
    look_at: Option<Instant>,
    last_job_at: Instant,
    last_call_at: Instant,
    outage: Outage,
}

impl Fetcher {
    pub(super) fn new(station: &Arc<Station>, shift: &Arc<Shift>, capsule: &Capsule) -> Self {
        let name = station.process.lanes.fetch_add(1, SeqCst);
        let now = Instant::now();
        Self {
            station: Arc::clone(station),
            shift: Arc::clone(shift),
            connection: Connection::lazy(&station.url, REDIS_TIMEOUT),
            lane: Lane::new(station.owner.name(), name, capsule.concurrency),
            menu: Menu::new(capsule, station.watch.watcher(&shift.fetcher)),
            shortlist: Shortlist::new(capsule),
            unsettled: Vec::new(),
            in_doubt: false,
            look_at: Some(now),
            last_job_at: now,
            last_call_at: now,
            outage: Outage::of(format!("fetching for capsule {}", capsule.name)),
        }
    }

    pub(super) fn run(mut self) {
        while !self.station.is_closing() {
            let now = Instant::now();
            if self.menu.has_news() {
                self.look_at = Some(now);
            }
            let worth_asking = self.look_at.is_some_and(|at| at <= now);
            let outcome = match self.shift.errand(&mut self.unsettled, worth_asking) {
                Errand::Call(demand) => self.call(demand),
                Errand::Wait(_) | Errand::Leave if self.in_doubt => self.reconcile(),
                Errand::Wait(until) => {
                    let look_at = self.look_at.filter(|_| !worth_asking);
                    self.shift.fetcher.wait(until.into_iter().chain(look_at).min());
                    continue;
                }
                Errand::Leave => break,
            };
            match outcome {
                Ok(()) => self.outage.succeeded(),
                Err(error) => self.recover_from(&error),
            }
        }
        self.station.remove(&self.shift);
    }

    fn recover_from(&mut self, error: &cluster_store::Error) {
        // A server may close a connection that has long been idle; that is no outage yet.
        let rested = !self.in_doubt && self.last_call_at.elapsed() > REDIS_TIMEOUT * 2;
        (self.in_doubt, self.look_at) = (true, Some(Instant::now()));
        if !rested {
            std::thread::sleep(self.outage.failed(error));
        }
    }

    fn reconcile(&mut self) -> Result<()> {
        let held = self.shift.held();
        let known = held.iter().chain(self.unsettled.iter().map(|(id, _)| id));
        let jobs = self.lane.reconcile(&mut self.connection, known)?;
        if jobs > 0 {
            tracing::warn!(jobs, "handed back claims whose reply was lost");
        }
        self.in_doubt = false;
        Ok(())
    }

    fn call(&mut self, demand: Demand) -> Result<()> {
        if self.in_doubt {
            // The demand may be out of date by the time that Redis answers.
            return self.reconcile();
        }
        if self.menu.discover(&mut self.connection)? {
            self.shift.notice.lock().queues = self.menu.queues();
            self.station.refresh();
        }
        let settled = self.unsettled.iter().map(|(id, fate)| (id, fate));
        let began = Instant::now();
        let order = self.shortlist.order(began).unwrap_or(self.menu.order());
        let mut delivery = self.lane.exchange(&mut self.connection, settled, demand, order)?;
        self.last_call_at = Instant::now();
        self.unsettled.clear();
        if delivery.supply == Supply::Unknown {
            return self.rejoin();
        }
        let has_claimed = demand != Demand::default();
        let saw_too_few = has_claimed && self.shortlist.note(&delivery, self.menu.len(), began);
        self.deliver(std::mem::take(&mut delivery.jobs), self.last_call_at - began);
        if saw_too_few {
            self.look_at = Some(self.last_call_at);
        } else if has_claimed {
            self.plan(delivery);
        }
        Ok(())
    }

    /// Our claims were given to others or flushed, so their fates no longer matter.
    fn rejoin(&mut self) -> Result<()> {
        if self.shift.is_fetching() {
            self.station.beat(&mut self.connection)?;
            (self.in_doubt, self.look_at) = (true, Some(Instant::now()));
        }
        Ok(())
    }

    fn deliver(&mut self, jobs: Vec<(ClaimId, Vec<u8>)>, round_trip: Duration) {
        let mut claimed = Vec::with_capacity(jobs.len());
        let mut queue: Arc<str> = Arc::default();
        for (id, bytes) in jobs {
            self.last_job_at = self.last_call_at;
            let (bytes, reason) = match cluster_store::Payload::parse(bytes) {
                Ok(job) if job.is_job() => {
                    if *queue != *id.queue() {
                        queue = id.queue().into();
                    }
                    let job = Context::new(Payload(job), queue.clone(), self.shift.venue.clone());
                    claimed.push(Claimed { id, job, since: self.last_call_at });
                    continue;
                }
                Ok(object) => (object.into_string().into(), "it lacks `class` or `args`".into()),
                Err(garbage) => (garbage.bytes, garbage.reason),
            };
            // A parser's message may quote the input, which may be long.
            let reason = format!("{reason:.200}");
            tracing::error!(queue = id.queue(), reason, "an entry is no job; moving it to dead");
            self.unsettled.push((id, Fate::Dead(bytes)));
        }
        self.shift.deliver(claimed, round_trip);
    }

    /// Decides when to claim next.
    fn plan(&mut self, delivery: Delivery) {
        let now = self.last_call_at;
        let Delivery { supply, stalled, blocking, .. } = delivery;
        let poll_at = now + (now - self.last_job_at).clamp(POLL.0, POLL.1);
        self.look_at = match supply {
            Supply::Filled | Supply::Unknown => {
                self.menu.rotate(now);
                Some(now)
            }
            Supply::Drained | Supply::Suspect => match self.menu.watch(&stalled, &blocking) {
                Outlook::LookAgain => Some(now),
                Outlook::Poll => Some(poll_at),
                // No key says when the suspect of another capsule has ended.
                Outlook::Sleep => (supply == Supply::Suspect).then_some(poll_at),
            },
        };
        let mut notice = self.shift.notice.lock();
        notice.contested = stalled;
        notice.contested.extend(blocking);
        notice.contested_anew = true;
    }
}
