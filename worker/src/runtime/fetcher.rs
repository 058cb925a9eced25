//! The thread that settles a capsule's jobs and claims new ones, and sleeps while there are none.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cluster_store::claims::{ClaimId, ClaimReply, ClaimSession, ClaimStatus, Demand, Disposition};
use cluster_store::{Connection, Result};

use super::hot_queues::HotQueues;
use super::outage::Outage;
use super::queue_set::{NextFetch, QueueSet};
use super::running_capsule::{Claimed, FetcherStep};
use super::{REDIS_TIMEOUT, RedisSession, RunningCapsule};
use crate::{Capsule, Context, Payload};

/// Without tracking, the wait between claims grows from the first to the second.
const POLL: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(500));

pub(super) struct Fetcher {
    session: Arc<RedisSession>,
    running: Arc<RunningCapsule>,
    connection: Connection,
    claims: ClaimSession,
    queues: QueueSet,
    hot_queues: HotQueues,
    unsettled: Vec<(ClaimId, Disposition)>,
    /// Redis may hold claims of ours that we never heard of.
    in_doubt: bool,
    /// Which of the connection's sockets the claims are known on.
    link: u64,
    /// When to claim although no key has changed; `None` for never.
    look_at: Option<Instant>,
    last_job_at: Instant,
    last_call_at: Instant,
    outage: Outage,
}

impl Fetcher {
    pub(super) fn new(
        session: &Arc<RedisSession>,
        running: &Arc<RunningCapsule>,
        capsule: &Capsule,
    ) -> Self {
        let name = session.process.claim_sessions.fetch_add(1, SeqCst);
        let now = Instant::now();
        Self {
            session: Arc::clone(session),
            running: Arc::clone(running),
            connection: Connection::lazy(&session.url, REDIS_TIMEOUT),
            claims: ClaimSession::new(session.lease.owner.name(), name, capsule.concurrency),
            queues: QueueSet::new(capsule, session.tracker.watcher(&running.fetcher)),
            hot_queues: HotQueues::new(capsule),
            unsettled: Vec::new(),
            in_doubt: false,
            link: 1,
            look_at: Some(now),
            last_job_at: now,
            last_call_at: now,
            outage: Outage::of(format!("fetching for capsule {}", capsule.name)),
        }
    }

    pub(super) fn run(mut self) {
        while !self.session.is_closing() {
            let now = Instant::now();
            if self.queues.has_changed() {
                self.look_at = Some(now);
            }
            let worth_asking = self.look_at.is_some_and(|at| at <= now);
            let outcome = match self.running.next_step(&mut self.unsettled, worth_asking) {
                FetcherStep::Call(demand) => self.call(demand),
                FetcherStep::Wait(_) | FetcherStep::Leave if self.in_doubt => self.reconcile(),
                FetcherStep::Wait(until) => {
                    let look_at = self.look_at.filter(|_| !worth_asking);
                    self.running.fetcher.wait(until.into_iter().chain(look_at).min());
                    continue;
                }
                FetcherStep::Leave => break,
            };
            match outcome {
                Ok(()) => self.outage.succeeded(),
                Err(error) => self.back_off(&error),
            }
        }
        self.session.remove(&self.running);
    }

    fn back_off(&mut self, error: &cluster_store::Error) {
        // A server may close a connection that has long been idle; that is no outage yet.
        let was_idle = !self.in_doubt && self.last_call_at.elapsed() > REDIS_TIMEOUT * 2;
        (self.in_doubt, self.look_at) = (true, Some(Instant::now()));
        if !was_idle {
            std::thread::sleep(self.outage.failed(error));
        }
    }

    fn reconcile(&mut self) -> Result<()> {
        let held = self.running.held();
        let known = held.iter().chain(self.unsettled.iter().map(|(id, _)| id));
        let jobs = self.claims.reconcile(&mut self.connection, known)?;
        if jobs > 0 {
            tracing::warn!(jobs, "requeued claims whose reply was lost");
        }
        (self.in_doubt, self.link) = (false, self.connection.links_opened());
        Ok(())
    }

    fn call(&mut self, demand: Demand) -> Result<()> {
        if self.in_doubt {
            // The demand may be out of date by the time that Redis answers.
            return self.reconcile();
        }
        if self.queues.discover(&mut self.connection)? {
            self.running.status.lock().queues = self.queues.queues();
            self.session.refresh();
        }
        let settled = self.unsettled.iter().map(|(id, disposition)| (id, disposition));
        let began = Instant::now();
        let order = self.hot_queues.order(began).unwrap_or(self.queues.order());
        let mut reply = self.claims.exchange(&mut self.connection, settled, demand, order)?;
        self.last_call_at = Instant::now();
        self.unsettled.clear();
        // A new master may still list claims that were settled on the old one.
        self.in_doubt = self.link != self.connection.links_opened();
        if reply.status == ClaimStatus::Unknown {
            return self.rejoin();
        }
        let has_claimed = demand != Demand::default();
        let saw_too_few = has_claimed && self.hot_queues.note(&reply, self.queues.len(), began);
        self.deliver(std::mem::take(&mut reply.jobs), self.last_call_at - began);
        if saw_too_few {
            self.look_at = Some(self.last_call_at);
        } else if has_claimed {
            self.schedule_next_claim(reply);
        }
        Ok(())
    }

    /// Our claims were given to others or flushed, so their dispositions no longer matter.
    fn rejoin(&mut self) -> Result<()> {
        if self.running.is_fetching() {
            self.session.lease.renew(&mut self.connection)?;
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
                    let job =
                        Context::new(Payload(job), queue.clone(), self.running.shared.clone());
                    claimed.push(Claimed { id, job, since: self.last_call_at });
                    continue;
                }
                Ok(object) => (object.into_string().into(), "it lacks `class` or `args`".into()),
                Err(garbage) => (garbage.bytes, garbage.reason),
            };
            // A parser's message may quote the input, which may be long.
            let reason = format!("{reason:.200}");
            tracing::error!(queue = id.queue(), reason, "an entry is no job; moving it to dead");
            self.unsettled.push((id, Disposition::Dead(bytes)));
        }
        self.running.deliver(claimed, round_trip);
    }

    /// Decides when to claim next.
    fn schedule_next_claim(&mut self, reply: ClaimReply) {
        let now = self.last_call_at;
        let ClaimReply { stalled, blocking, watch, retry_in, .. } = reply;
        self.look_at = match retry_in {
            Some(Duration::ZERO) => {
                self.queues.rotate(now);
                Some(now)
            }
            _ => match self.queues.watch(&stalled, &watch) {
                NextFetch::LookAgain => Some(now),
                NextFetch::Poll => Some(now + (now - self.last_job_at).clamp(POLL.0, POLL.1)),
                NextFetch::Sleep => retry_in.map(|wait| now + wait),
            },
        };
        let mut status = self.running.status.lock();
        status.contested = stalled;
        status.contested.extend(blocking);
        status.contested_anew = true;
    }
}
