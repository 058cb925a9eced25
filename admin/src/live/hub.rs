//! The thread that keeps the node's snapshot fresh while anyone is watching.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use cluster_store::{Pool, Usage, inspect};
use tokio::sync::watch;

use super::event::{self, Event};
use super::{Census, Cluster, Queue, Totals};
use crate::http::{Refusal, Result};
use crate::lock;
use crate::node::Node;

const MAX_STREAMS: usize = 200;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
/// With many queues the interval grows, so that sampling takes at most this share of the time.
const SAMPLING_SHARE: u32 = 10;
const MAX_SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
/// Events that follow each other more closely are summarised.
const EVENT_INTERVAL: Duration = Duration::from_millis(200);
/// Beyond these, events are dropped; the next sample still shows what they changed.
const MAX_WAITING_EVENTS: usize = 4096;
const MAX_RECENT_EVENTS: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Snapshot {
    /// Streams share a queue's allocation for as long as it does not change.
    pub(super) queues: Arc<BTreeMap<String, Arc<Queue>>>,
    pub(super) totals: Totals,
    pub(super) cluster: Arc<Cluster>,
    /// The latest events, numbered.
    pub(super) events: VecDeque<(u64, Arc<Event>)>,
    /// Why the rest is stale.
    pub(super) fault: Option<String>,
}

/// `None` until the first sample.
pub(super) type Latest = watch::Receiver<Option<Arc<Snapshot>>>;

pub(crate) struct Hub {
    latest: watch::Sender<Option<Arc<Snapshot>>>,
    /// `None` only wakes the thread.
    inbox: SyncSender<Option<Event>>,
    unread: Mutex<Option<Receiver<Option<Event>>>>,
    closed: AtomicBool,
}

impl Hub {
    pub(crate) fn new() -> Self {
        let (inbox, unread) = mpsc::sync_channel(MAX_WAITING_EVENTS);
        let (latest, unread) = (watch::Sender::new(None), Mutex::new(Some(unread)));
        Self { latest, inbox, unread, closed: AtomicBool::new(false) }
    }

    pub(super) fn watch(&self) -> Result<Latest> {
        if self.latest.receiver_count() >= MAX_STREAMS {
            return Err(Refusal::unavailable(format!(
                "{MAX_STREAMS} event streams are open already"
            )));
        }
        let latest = self.latest.subscribe();
        let _ = self.inbox.try_send(None);
        Ok(latest)
    }

    /// Takes in the events of a pool's Redis for as long as the pool is in use.
    pub(crate) fn listen_to(&self, pool: &Arc<Pool>) -> std::io::Result<()> {
        let inbox = self.inbox.clone();
        let listen = event::listener(pool, move |event| drop(inbox.try_send(Some(event))));
        thread::Builder::new().name("events".into()).spawn(listen).map(drop)
    }

    /// Ends every stream.
    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
        self.latest.send_modify(|_| {});
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed)
    }

    fn is_watched(&self) -> bool {
        self.latest.receiver_count() > 0
    }
}

pub(crate) fn start(node: &Arc<Node>) -> std::io::Result<()> {
    // So that events are heard from the start, if the Redis is known by then.
    let _ = node.redis.pool(&node.hub);
    let node = Arc::clone(node);
    let sample = move || {
        let Some(unread) = lock(&node.hub.unread).take() else { return };
        // Events that come while nobody watches cause nothing.
        while let Ok(first) = unread.recv() {
            if node.hub.is_watched() {
                Sampler::new(&node).run(first, &unread);
                node.hub.latest.send_replace(None);
            }
        }
    };
    thread::Builder::new().name("sampler".into()).spawn(sample).map(drop)
}

struct Sampler<'a> {
    node: &'a Node,
    census: Census,
    snapshot: Snapshot,
}

impl<'a> Sampler<'a> {
    fn new(node: &'a Node) -> Self {
        Self { node, census: Census::default(), snapshot: Snapshot::default() }
    }

    fn run(mut self, mut next: Option<Event>, unread: &Receiver<Option<Event>>) {
        let mut due = Instant::now();
        while self.node.hub.is_watched() {
            if Instant::now() >= due {
                let started = Instant::now();
                self.sample();
                let cost = started.elapsed() * SAMPLING_SHARE;
                due = Instant::now() + cost.clamp(SAMPLE_INTERVAL, MAX_SAMPLE_INTERVAL);
            }
            if let Some(first) = next {
                let waiting = unread.try_iter().take(MAX_WAITING_EVENTS).flatten();
                self.react(event::summarise([first].into_iter().chain(waiting)));
                thread::sleep(EVENT_INTERVAL);
            }
            next =
                unread.recv_timeout(due.saturating_duration_since(Instant::now())).ok().flatten();
        }
    }

    fn sample(&mut self) {
        let old = self.snapshot.clone();
        self.snapshot.fault = self.read_everything().err().map(|refusal| refusal.reason);
        let new = &self.snapshot;
        let same = (&old.queues, old.totals, &old.cluster, &old.fault)
            == (&new.queues, new.totals, &new.cluster, &new.fault);
        if !same || self.node.hub.latest.borrow().is_none() {
            self.publish();
        }
    }

    fn read_everything(&mut self) -> Result<()> {
        let (node, site) = (self.node, self.node.site.last_good());
        self.census = Census::take(node, &site)?;
        let queues = self.census.queues(node, &site, &Vec::from_iter(&self.census.names))?;
        let queues = queues.into_iter().map(|queue| match self.snapshot.queues.get(&queue.name) {
            Some(old) if *old == queue => (queue.name.clone(), Arc::clone(old)),
            _ => (queue.name.clone(), queue),
        });
        self.snapshot.queues = Arc::new(queues.collect());
        self.snapshot.totals = node.redis(inspect::stats)?.into();
        self.snapshot.cluster =
            Arc::new(self.census.status.as_ref().map(Cluster::from).unwrap_or_default());
        Ok(())
    }

    fn react(&mut self, events: Vec<Event>) {
        for event in events.into_iter().take(MAX_RECENT_EVENTS) {
            if let Some(queue) = event.subject.queue().filter(|_| self.snapshot.fault.is_none()) {
                self.query(queue, &event);
            }
            let recent = &mut self.snapshot.events;
            recent.push_back((recent.back().map_or(1, |(number, _)| number + 1), Arc::new(event)));
            recent.drain(..recent.len().saturating_sub(MAX_RECENT_EVENTS));
        }
        self.publish();
    }

    /// Reads one queue again, and logs the cost under the id of the request that caused it.
    fn query(&mut self, name: &str, event: &Event) {
        let (started, before) = (Instant::now(), Usage::of_this_thread());
        let found = self.census.queues(self.node, &self.node.site.last_good(), &[name]);
        let redis = before.elapsed();
        tracing::info!(
            correlation_id = event.correlation_id,
            queue = name,
            action = event.action,
            events = event.count,
            subscribers = self.node.hub.latest.receiver_count(),
            duration_s = started.elapsed().as_secs_f64(),
            redis_calls = redis.calls,
            redis_duration_s = redis.time.as_secs_f64(),
            error = found.as_ref().err().map(|refusal| &refusal.reason),
            "event query"
        );
        self.snapshot.fault = found.as_ref().err().map(|refusal| refusal.reason.clone());
        let fresh = found.into_iter().flatten().map(|queue| (queue.name.clone(), queue));
        Arc::make_mut(&mut self.snapshot.queues).extend(fresh);
    }

    fn publish(&self) {
        self.node.hub.latest.send_replace(Some(Arc::new(self.snapshot.clone())));
    }
}
