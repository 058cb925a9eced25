//! Checks that changes of keys are still announced.

use std::sync::Arc;

use cluster_store::keys;

use crate::runtime::RedisSession;
use crate::runtime::key_tracker::{Key, KeyWatcher};

pub(super) struct TrackingCheck {
    /// Changed by each renewal of our lease.
    own_key: Arc<Key>,
    renewals_unannounced: u32,
}

impl TrackingCheck {
    pub(super) fn new(session: &RedisSession, watcher: &KeyWatcher) -> Self {
        let own_key = watcher.key(keys::holder_heartbeat(session.lease.owner.name()));
        Self { own_key, renewals_unannounced: 0 }
    }

    /// After each renewal. The announcement of that one may still be on its way.
    pub(super) fn run(&mut self, session: &RedisSession, watcher: &KeyWatcher) {
        self.renewals_unannounced =
            if self.own_key.is_armed() { self.renewals_unannounced + 1 } else { 0 };
        if self.renewals_unannounced > 1 {
            session.tracker.reconnect();
        }
        session.tracker.tidy();
        watcher.arm([&self.own_key]);
    }
}
