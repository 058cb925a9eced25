//! Hearing that a key has changed without asking, through `CLIENT TRACKING`.
//!
//! Two connections, since one of them does nothing but wait.

use std::time::Duration;

use redis::{ProtocolVersion, PushKind, Value};

use crate::dial::{Dialer, Link, Listener};
use crate::{RedisUrl, Result};

/// Says which keys to hear about. After an error, open a new pair.
pub struct Tracker(Link);

/// Hears about them.
pub struct Changes(Listener);

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    Nothing,
    Keys(Vec<String>),
    /// The database was flushed.
    Everything,
}

/// Fails on a server, a proxy or an ACL that does not allow tracking.
pub fn track(url: &RedisUrl, timeout: Duration) -> Result<(Tracker, Changes)> {
    let mut changes = Dialer { url, timeout, protocol: ProtocolVersion::RESP3 }.link()?;
    let id: u64 = redis::cmd("CLIENT").arg("ID").query(&mut changes)?;
    let mut tracker = Dialer::new(url, timeout).link()?;
    redis::cmd("CLIENT").arg(&["TRACKING", "ON", "REDIRECT"]).arg(id).exec(&mut tracker)?;
    Ok((Tracker(tracker), Changes(Listener::new(changes))))
}

impl Tracker {
    /// Has the next change of each key announced, once. Returns whether any of them exists.
    pub fn arm(&mut self, keys: &[&str]) -> Result<bool> {
        Ok(redis::cmd("EXISTS").arg(keys).query::<u64>(&mut self.0)? > 0)
    }

    /// Redis stops tracking, without a word, when it loses this connection.
    pub fn ping(&mut self) -> Result<()> {
        Ok(redis::cmd("PING").exec(&mut self.0)?)
    }
}

impl Changes {
    /// Waits for up to a second. Fails once the connection is silent or leads to a former master.
    pub fn wait(&mut self) -> Result<Change> {
        match self.0.receive()? {
            Some(Value::Push { kind: PushKind::Invalidate, data }) => Ok(match data.first() {
                Some(keys @ Value::Array(_)) => {
                    Change::Keys(redis::from_redis_value_ref(keys).unwrap_or_default())
                }
                _ => Change::Everything,
            }),
            _ => Ok(Change::Nothing),
        }
    }
}
