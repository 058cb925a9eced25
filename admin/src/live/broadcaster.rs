//! Hands the latest snapshot to every open stream.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::{Receiver, Sender};
use tokio::sync::watch;

use super::{Cluster, Queue, Totals};
use crate::events::Event;
use crate::http::{ApiError, Result};

const MAX_STREAMS: usize = 200;
/// Beyond these, events are dropped; the next sample still shows what they changed.
pub(super) const MAX_WAITING_EVENTS: usize = 4096;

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

pub(crate) struct Broadcaster {
    pub(super) latest: watch::Sender<Option<Arc<Snapshot>>>,
    /// `None` only wakes the sampler.
    inbox: Sender<Option<Event>>,
    pub(super) unread: Receiver<Option<Event>>,
    closed: AtomicBool,
}

impl Broadcaster {
    pub(crate) fn new() -> Self {
        let (inbox, unread) = crossbeam_channel::bounded(MAX_WAITING_EVENTS);

        Self { latest: watch::Sender::new(None), inbox, unread, closed: AtomicBool::new(false) }
    }

    pub(super) fn subscribe(&self) -> Result<Latest> {
        if self.latest.receiver_count() >= MAX_STREAMS {
            return Err(ApiError::unavailable(format!(
                "{MAX_STREAMS} event streams are open already"
            )));
        }
        let latest = self.latest.subscribe();
        let _ = self.inbox.try_send(None);
        Ok(latest)
    }

    /// Passes events on to the sampler.
    pub(crate) fn event_sink(&self) -> impl Fn(Event) + use<> {
        let inbox = self.inbox.clone();
        move |event| drop(inbox.try_send(Some(event)))
    }

    /// Ends every stream.
    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
        self.latest.send_modify(|_| {});
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed)
    }

    pub(super) fn has_subscribers(&self) -> bool {
        self.latest.receiver_count() > 0
    }
}
