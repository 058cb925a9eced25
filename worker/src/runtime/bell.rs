//! Waking one thread from many.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

/// A ring is never missed, and until it is heard, further ones cost a single load.
#[derive(Default)]
pub(crate) struct Bell {
    rung: AtomicBool,
    lock: Mutex<()>,
    waiter: Condvar,
}

impl Bell {
    pub(crate) fn ring(&self) {
        if !self.rung.load(SeqCst) && !self.rung.swap(true, SeqCst) {
            drop(self.lock.lock());
            self.waiter.notify_one();
        }
    }

    /// Returns at once if it has rung since the last wait.
    pub(crate) fn wait(&self, deadline: Option<Instant>) {
        let silent = |(): &mut ()| !self.rung.swap(false, SeqCst);
        match deadline {
            Some(deadline) => {
                _ = self.waiter.wait_while_until(&mut self.lock.lock(), silent, deadline)
            }
            None => self.waiter.wait_while(&mut self.lock.lock(), silent),
        }
    }
}
