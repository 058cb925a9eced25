//! The Quiet and Stop buttons of the Web UI, which send signals through Redis.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use cluster_store::{Connection, Result, heartbeat, keys};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::runtime::key_tracker::{Armed, Key, KeyWatcher};
use crate::runtime::{Process, RedisSession};

pub(super) struct RemoteSignals {
    signals: Arc<Key>,
    signal_may_wait: bool,
}

impl RemoteSignals {
    pub(super) fn new(session: &RedisSession, watcher: &KeyWatcher) -> Self {
        let signals = watcher.key(keys::signals(session.lease.owner.name()));
        Self { signals, signal_may_wait: false }
    }

    pub(super) fn run(
        &mut self,
        session: &RedisSession,
        watcher: &KeyWatcher,
        redis: &mut Connection,
    ) -> Result<()> {
        if session.process.info.embedded {
            return Ok(());
        }
        self.signal_may_wait |=
            matches!(watcher.arm([&self.signals]), Armed::Never | Armed::Now { any_exists: true });
        while self.signal_may_wait {
            match heartbeat::next_signal(redis, session.lease.owner.name())? {
                Some(name) => raise(&session.process, &name),
                None => self.signal_may_wait = false,
            }
        }
        Ok(())
    }
}

fn raise(process: &Process, name: &str) {
    match format!("SIG{name}").parse() {
        Ok(signal @ (Signal::SIGTSTP | Signal::SIGTERM | Signal::SIGINT | Signal::SIGTTIN)) => {
            if matches!(signal, Signal::SIGTERM | Signal::SIGINT) {
                process.told_to_stop.store(true, SeqCst);
                process.changed.notify();
            }
            let _ = kill(Pid::this(), signal);
        }
        _ => tracing::warn!(signal = name, "ignoring an unknown signal from Redis"),
    }
}
