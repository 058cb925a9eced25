//! The queues that a fetcher serves, and the keys whose change could bring it a job.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster_store::claims::QueueList;
use cluster_store::{Connection, Result, keys};

use super::key_tracker::{Armed, Key, KeyWatcher};
use super::served::admits;
use crate::Capsule;

/// How long the same discovered queue may come first among them under load.
const TURN: Duration = Duration::from_millis(100);

/// Without tracking, how often to look for new queues.
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct QueueSet {
    capsule: Capsule,
    watcher: KeyWatcher,
    /// The capsule's own queues, then the discovered ones.
    queues: Vec<String>,
    own: usize,
    weights: Vec<u32>,
    order: QueueList,
    /// The list key of each queue.
    lists: Vec<(String, Arc<Key>)>,
    /// Every key that a claim has named as holding a queue back.
    controls: HashMap<String, Arc<Key>>,
    known_queues: Arc<Key>,
    discovered_at: Option<Instant>,
    rotated_at: Instant,
}

/// What to do after a claim that found too little.
pub(super) enum NextFetch {
    /// Any change from before the claim on will wake the fetcher.
    Sleep,
    /// Something may have changed unheard.
    LookAgain,
    Poll,
}

impl QueueSet {
    pub(super) fn new(capsule: &Capsule, watcher: KeyWatcher) -> Self {
        let (queues, weights) = capsule.order();
        Self {
            capsule: capsule.clone(),
            own: queues.len(),
            order: QueueList::new(&queues, &weights),
            lists: list_keys(&watcher, &queues),
            controls: HashMap::new(),
            known_queues: watcher.key(keys::QUEUES.to_owned()),
            discovered_at: None,
            rotated_at: Instant::now(),
            watcher,
            queues,
            weights,
        }
    }

    pub(super) fn order(&self) -> &QueueList {
        &self.order
    }

    pub(super) fn len(&self) -> usize {
        self.queues.len()
    }

    pub(super) fn queues(&self) -> Vec<String> {
        self.queues.clone()
    }

    /// Whether a watched key has changed since the last time of asking.
    pub(super) fn has_changed(&self) -> bool {
        self.watcher.take_change()
    }

    /// Follows Redis's set of queues, if the capsule is dynamic. Returns whether it has read it.
    pub(super) fn discover(&mut self, connection: &mut Connection) -> Result<bool> {
        let Some(admit) = &self.capsule.dynamic else { return Ok(false) };
        let due = match (self.watcher.arm([&self.known_queues]), self.discovered_at) {
            (Armed::Now { .. }, _) | (_, None) => true,
            (Armed::Already, _) => false,
            (Armed::Never, Some(at)) => at.elapsed() >= DISCOVERY_INTERVAL,
        };
        if !due {
            return Ok(false);
        }
        self.discovered_at = None;
        let mut found = cluster_store::queue_names(connection)?;
        self.discovered_at = Some(Instant::now());
        let own: HashSet<&String> = self.queues[..self.own].iter().collect();
        found.retain(|name| !own.contains(name) && admits(&**admit, name));
        let mut known = self.queues[self.own..].to_vec();
        known.sort_unstable();
        if found == known {
            return Ok(false);
        }
        self.queues.splice(self.own.., found);
        self.order = QueueList::new(&self.queues, &self.weights);
        self.lists = list_keys(&self.watcher, &self.queues);
        self.controls.clear();
        Ok(true)
    }

    /// Gives another discovered queue the first place among them, so that none starves.
    pub(super) fn rotate(&mut self, now: Instant) {
        if self.queues.len() > self.own + 1 && now - self.rotated_at > TURN {
            fastrand::shuffle(&mut self.queues[self.own..]);
            (self.order, self.rotated_at) = (QueueList::new(&self.queues, &self.weights), now);
        }
    }

    /// Watches the keys that a claim has named, and the lists of the queues that are not stalled.
    pub(super) fn watch(&mut self, stalled: &[String], named: &[String]) -> NextFetch {
        for name in named {
            if !self.controls.contains_key(name) {
                self.controls.insert(name.clone(), self.watcher.expiring_key(name.clone()));
            }
        }
        let controls = self.watcher.arm(named.iter().map(|name| &self.controls[name]));
        let stalled: HashSet<&String> = stalled.iter().collect();
        let lists = self.lists.iter().filter(|(queue, _)| !stalled.contains(queue));
        match (controls, self.watcher.arm(lists.map(|(_, key)| key))) {
            (Armed::Never, _) | (_, Armed::Never) => NextFetch::Poll,
            (Armed::Now { .. }, _) | (_, Armed::Now { any_exists: true }) => NextFetch::LookAgain,
            _ if self.capsule.dynamic.is_some() && !self.known_queues.is_armed() => NextFetch::Poll,
            _ => NextFetch::Sleep,
        }
    }
}

fn list_keys(watcher: &KeyWatcher, queues: &[String]) -> Vec<(String, Arc<Key>)> {
    queues.iter().map(|queue| (queue.clone(), watcher.key(keys::queue(queue)))).collect()
}
