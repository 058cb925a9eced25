//! Wakes threads when Redis keys change, so that nobody has to poll.
//!
//! A key is *armed* from when Redis is asked to announce its next change until it has done so.
//! Whoever arms a key first and reads it afterwards misses nothing.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cluster_store::tracking::{Change, Changes, Tracker, track};
use cluster_store::{Error, RedisUrl, SHORT_TIMEOUT};
use parking_lot::Mutex;

use super::Notify;

const RETRY_AFTER_OUTAGE: Duration = Duration::from_millis(500);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(60);

/// One for each Redis.
#[derive(Default)]
pub(super) struct KeyTracker {
    link: Mutex<Option<Tracker>>,
    keys: Mutex<HashMap<String, Vec<Weak<Key>>>>,
    flags: Mutex<Vec<Weak<ChangeFlag>>>,
    broken: AtomicBool,
    closed: AtomicBool,
    closing: Notify,
}

/// One thread's view of a [`KeyTracker`].
pub(super) struct KeyWatcher {
    tracker: Arc<KeyTracker>,
    flag: Arc<ChangeFlag>,
}

struct ChangeFlag {
    changed: AtomicBool,
    notify: Arc<Notify>,
}

/// One watcher's interest in one key.
pub(super) struct Key {
    name: String,
    expires: bool,
    armed: AtomicBool,
    flag: Arc<ChangeFlag>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Armed {
    /// None of the keys has changed since it was last armed.
    Already,
    Now {
        any_exists: bool,
    },
    /// There is no tracking at present. The watcher is notified when there is.
    Never,
}

impl ChangeFlag {
    fn raise(&self) {
        self.changed.store(true, SeqCst);
        self.notify.notify();
    }
}

impl Key {
    pub(super) fn is_armed(&self) -> bool {
        self.armed.load(SeqCst)
    }
}

impl KeyTracker {
    pub(super) fn watcher(self: &Arc<Self>, notify: &Arc<Notify>) -> KeyWatcher {
        let flag = Arc::new(ChangeFlag { changed: false.into(), notify: Arc::clone(notify) });
        self.flags.lock().push(Arc::downgrade(&flag));
        KeyWatcher { tracker: Arc::clone(self), flag }
    }

    /// The listening thread.
    pub(super) fn run(&self, url: &RedisUrl) {
        let mut warned = false;
        while !self.closed.load(SeqCst) {
            let pause = match track(url, SHORT_TIMEOUT) {
                Ok((tracker, changes)) => {
                    self.start_over(Some(tracker));
                    self.listen(changes);
                    self.start_over(None);
                    RETRY_AFTER_OUTAGE / 10
                }
                Err(Error::Command(error)) if matches!(error.code(), Some("ERR" | "NOPERM")) => {
                    if !std::mem::replace(&mut warned, true) {
                        tracing::warn!(%url, %error, "no CLIENT TRACKING; polling instead");
                    }
                    RETRY_AFTER_REFUSAL
                }
                Err(_) => RETRY_AFTER_OUTAGE,
            };
            self.closing.wait(Some(Instant::now() + pause));
        }
    }

    fn listen(&self, mut changes: Changes) {
        while !self.closed.load(SeqCst) && !self.broken.load(SeqCst) {
            match changes.wait() {
                Ok(Change::Nothing) => {}
                Ok(Change::Keys(names)) => {
                    let keys = self.keys.lock();
                    let interests = names.iter().filter_map(|name| keys.get(name)).flatten();
                    for key in interests.filter_map(Weak::upgrade) {
                        if key.armed.swap(false, SeqCst) {
                            key.flag.raise();
                        }
                    }
                }
                Ok(Change::Everything) => self.disarm_all(),
                Err(_) => return,
            }
        }
    }

    fn start_over(&self, tracker: Option<Tracker>) {
        let mut current = self.link.lock();
        *current = tracker;
        self.broken.store(false, SeqCst);
        self.disarm_all();
    }

    fn disarm_all(&self) {
        for key in self.keys.lock().values().flatten().filter_map(Weak::upgrade) {
            key.armed.store(false, SeqCst);
        }
        self.flags.lock().iter().filter_map(Weak::upgrade).for_each(|flag| flag.raise());
    }

    /// Forgets keys that nobody watches, and tests the connection with one command. Redis may
    /// notice an expiry only when the key is read, so that command reads those that can expire.
    pub(super) fn check(&self) {
        self.flags.lock().retain(|flag| flag.strong_count() > 0);
        let mut keys = self.keys.lock();
        keys.retain(|_, interests| {
            interests.retain(|key| key.strong_count() > 0);
            !interests.is_empty()
        });
        let interests = keys.values().flatten().filter_map(Weak::upgrade);
        let expiring: Vec<_> = interests.filter(|key| key.expires && key.is_armed()).collect();
        drop(keys);
        if !expiring.is_empty() {
            self.arm(&expiring.iter().collect::<Vec<_>>());
        } else if self.link.lock().take_if(|link| link.ping().is_err()).is_some() {
            self.reconnect();
        }
    }

    fn reconnect(&self) {
        self.broken.store(true, SeqCst);
        self.disarm_all();
    }

    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.closing.notify();
    }

    fn arm(&self, keys: &[&Arc<Key>]) -> Armed {
        if keys.is_empty() {
            return Armed::Already;
        }
        let mut current = self.link.lock();
        let Some(tracker) = current.as_mut() else { return Armed::Never };
        // Before the command, since the announcement may come before its reply.
        keys.iter().for_each(|key| key.armed.store(true, SeqCst));
        match tracker.arm(&keys.iter().map(|key| key.name.as_str()).collect::<Vec<_>>()) {
            Ok(any_exists) => Armed::Now { any_exists },
            Err(_) => {
                *current = None;
                self.reconnect();
                Armed::Never
            }
        }
    }
}

impl KeyWatcher {
    pub(super) fn key(&self, name: String) -> Arc<Key> {
        self.register(name, false)
    }

    pub(super) fn expiring_key(&self, name: String) -> Arc<Key> {
        self.register(name, true)
    }

    fn register(&self, name: String, expires: bool) -> Arc<Key> {
        let key = Arc::new(Key { name, expires, armed: false.into(), flag: self.flag.clone() });
        self.tracker.keys.lock().entry(key.name.clone()).or_default().push(Arc::downgrade(&key));
        key
    }

    /// Arms those of `keys` that are not, in one round trip.
    pub(super) fn arm<'a>(&self, keys: impl IntoIterator<Item = &'a Arc<Key>>) -> Armed {
        self.tracker.arm(&keys.into_iter().filter(|key| !key.is_armed()).collect::<Vec<_>>())
    }

    pub(super) fn take_change(&self) -> bool {
        self.flag.changed.swap(false, SeqCst)
    }
}
