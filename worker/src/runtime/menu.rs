//! The queues that a fetcher serves, and the keys whose change could bring it a job.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster_store::lane::Order;
use cluster_store::{Connection, Result, keys};

use super::served::admits;
use super::watch::{Armed, Key, Watcher};
use crate::Capsule;

/// How long the same discovered queue may come first among them under load.
const TURN: Duration = Duration::from_millis(100);

/// Without tracking, how often to look for new queues.
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Menu {
    capsule: Capsule,
    watcher: Watcher,
    /// The capsule's own queues, then the discovered ones.
    queues: Vec<String>,
    own: usize,
    weights: Vec<u32>,
    order: Order,
    /// The list key of each queue.
    lists: Vec<(String, Arc<Key>)>,
    /// The keys that decide whether a queue admits a job, for those that ever did not.
    controls: HashMap<String, [Arc<Key>; 6]>,
    pro_paused: Arc<Key>,
    catalog: Arc<Key>,
    discovered_at: Option<Instant>,
    rotated_at: Instant,
}

/// What to do after a claim that found too little.
pub(super) enum Outlook {
    /// Any change from before the claim on will ring the bell.
    Sleep,
    /// Something may have changed unheard.
    LookAgain,
    Poll,
}

impl Menu {
    pub(super) fn new(capsule: &Capsule, watcher: Watcher) -> Self {
        let (queues, weights) = capsule.order();
        Self {
            capsule: capsule.clone(),
            own: queues.len(),
            order: Order::new(&queues, &weights),
            lists: list_keys(&watcher, &queues),
            controls: HashMap::new(),
            pro_paused: watcher.key(keys::PRO_PAUSED.to_owned()),
            catalog: watcher.key(keys::QUEUES.to_owned()),
            discovered_at: None,
            rotated_at: Instant::now(),
            watcher,
            queues,
            weights,
        }
    }

    pub(super) fn order(&self) -> &Order {
        &self.order
    }

    pub(super) fn len(&self) -> usize {
        self.queues.len()
    }

    pub(super) fn queues(&self) -> Vec<String> {
        self.queues.clone()
    }

    /// Whether a watched key has changed since the last time of asking.
    pub(super) fn has_news(&self) -> bool {
        self.watcher.take_news()
    }

    /// Follows Redis's set of queues, if the capsule is dynamic. Returns whether it has read it.
    pub(super) fn discover(&mut self, connection: &mut Connection) -> Result<bool> {
        let Some(admit) = &self.capsule.dynamic else { return Ok(false) };
        let due = match (self.watcher.arm([&self.catalog]), self.discovered_at) {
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
        self.order = Order::new(&self.queues, &self.weights);
        self.lists = list_keys(&self.watcher, &self.queues);
        self.controls.clear();
        Ok(true)
    }

    /// Gives another discovered queue the first place among them, so that none starves.
    pub(super) fn rotate(&mut self, now: Instant) {
        if self.queues.len() > self.own + 1 && now - self.rotated_at > TURN {
            fastrand::shuffle(&mut self.queues[self.own..]);
            (self.order, self.rotated_at) = (Order::new(&self.queues, &self.weights), now);
        }
    }

    /// Watches the lists of queues that are empty, and the controls of those that are held back.
    pub(super) fn watch(&mut self, stalled: &[String], blocking: &[String]) -> Outlook {
        for queue in stalled.iter().chain(blocking) {
            if !self.controls.contains_key(queue) {
                self.controls.insert(queue.clone(), control_keys(&self.watcher, queue));
            }
        }
        let controls = stalled.iter().chain(blocking).flat_map(|queue| &self.controls[queue]);
        let pro_paused = (!stalled.is_empty()).then_some(&self.pro_paused);
        let controls = self.watcher.arm(controls.chain(pro_paused));
        let stalled: HashSet<&String> = stalled.iter().collect();
        let lists = self.lists.iter().filter(|(queue, _)| !stalled.contains(queue));
        match (controls, self.watcher.arm(lists.map(|(_, key)| key))) {
            (Armed::Never, _) | (_, Armed::Never) => Outlook::Poll,
            (Armed::Now { .. }, _) | (_, Armed::Now { any_exists: true }) => Outlook::LookAgain,
            _ if self.capsule.dynamic.is_some() && !self.catalog.is_armed() => Outlook::Poll,
            _ => Outlook::Sleep,
        }
    }
}

fn list_keys(watcher: &Watcher, queues: &[String]) -> Vec<(String, Arc<Key>)> {
    queues.iter().map(|queue| (queue.clone(), watcher.key(keys::queue(queue)))).collect()
}

fn control_keys(watcher: &Watcher, queue: &str) -> [Arc<Key>; 6] {
    [
        watcher.expiring_key(keys::pause(queue)),
        watcher.key(keys::limit(queue)),
        watcher.key(keys::process_limit(queue)),
        watcher.key(keys::block(queue)),
        watcher.key(keys::probed(queue)),
        watcher.key(keys::busy(queue)),
    ]
}
