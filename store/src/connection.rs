//! A connection that reopens itself and counts its calls.

use std::cell::Cell;
use std::time::{Duration, Instant};

use redis::{ConnectionLike, ProtocolVersion, RedisError, RedisResult, Value};

use crate::dial::{Dialer, Link};
use crate::{RedisUrl, Result};

thread_local! {
    static USAGE: Cell<Usage> = const { Cell::new(Usage { calls: 0, time: Duration::ZERO }) };
}

/// Round trips to Redis, and the time they took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub calls: u64,
    pub time: Duration,
}

impl Usage {
    /// What the current thread has used since it began.
    pub fn of_this_thread() -> Self {
        USAGE.get()
    }

    /// What the current thread has used since this reading.
    pub fn elapsed(self) -> Self {
        let now = USAGE.get();
        Self { calls: now.calls - self.calls, time: now.time - self.time }
    }
}

/// Use it with the [`redis`] crate's commands, pipelines and scripts.
///
/// A call that breaks the connection fails; the next call opens a new one, asking Sentinel anew.
pub struct Connection {
    url: RedisUrl,
    timeout: Duration,
    link: Option<Link>,
    /// The server may have hung up since the last call.
    rested: bool,
    links_opened: u64,
}

impl Connection {
    /// Connects now. `timeout` bounds the connecting, and each later read and write.
    pub fn open(url: &RedisUrl, timeout: Duration) -> Result<Self> {
        let mut connection = Self::lazy(url, timeout);
        connection.connect()?;
        Ok(connection)
    }

    /// Connects at the first call.
    pub fn lazy(url: &RedisUrl, timeout: Duration) -> Self {
        Self { url: url.clone(), timeout, link: None, rested: false, links_opened: 0 }
    }

    pub fn url(&self) -> &RedisUrl {
        &self.url
    }

    /// Connects unless connected. Returns a number that changes with every new socket.
    pub fn connect(&mut self) -> Result<u64> {
        self.link()?;
        Ok(self.links_opened)
    }

    /// Lets the next call be sent a second time if it finds the socket closed.
    pub fn allow_retry(&mut self) {
        self.rested = self.link.is_some();
    }

    fn link(&mut self) -> Result<&mut Link> {
        let link = match self.link.take() {
            Some(link) => link,
            None => {
                let (url, timeout) = (&self.url, self.timeout);
                self.links_opened += 1;
                Dialer { url, timeout, protocol: ProtocolVersion::RESP2 }.link()?
            }
        };
        Ok(self.link.insert(link))
    }

    fn call<T>(
        &mut self,
        send: impl Fn(&mut Link) -> RedisResult<T>,
        demoted: impl Fn(&T) -> bool,
    ) -> RedisResult<T> {
        let started = Instant::now();
        let mut may_repeat = std::mem::take(&mut self.rested);
        let reply = loop {
            let reply = self.link().map_err(connect_failed).and_then(&send);
            let (broken, not_run) = match &reply {
                Ok(reply) => (demoted(reply), demoted(reply)),
                Err(error) => (true, error.is_connection_dropped()),
            };
            if broken {
                self.link = None;
            }
            if !(not_run && std::mem::take(&mut may_repeat)) {
                break reply;
            }
        };
        let used = USAGE.get();
        USAGE.set(Usage { calls: used.calls + 1, time: used.time + started.elapsed() });
        reply.map_err(|error| match error.is_timeout() {
            true => timed_out(&self.url, self.timeout),
            false => error,
        })
    }
}

fn connect_failed(error: crate::Error) -> RedisError {
    std::io::Error::other(error).into()
}

fn timed_out(url: &RedisUrl, timeout: Duration) -> RedisError {
    let message = format!("no answer from {url} within {timeout:?}");
    std::io::Error::new(std::io::ErrorKind::TimedOut, message).into()
}

/// After a failover, the same name may lead to the new master. Redis 6 wraps a script's errors.
fn says_demoted(reply: &Value) -> bool {
    let Value::ServerError(error) = reply else { return false };
    matches!(error.code(), "READONLY" | "MASTERDOWN")
        || error.details().is_some_and(|details| details.contains("READONLY"))
}

impl ConnectionLike for Connection {
    fn req_packed_command(&mut self, command: &[u8]) -> RedisResult<Value> {
        self.call(|link| link.req_packed_command(command), says_demoted)
    }

    fn req_packed_commands(
        &mut self,
        commands: &[u8],
        offset: usize,
        count: usize,
    ) -> RedisResult<Vec<Value>> {
        self.call(
            |link| link.req_packed_commands(commands, offset, count),
            |replies| replies.iter().any(says_demoted),
        )
    }

    fn get_db(&self) -> i64 {
        self.url.db.into()
    }

    fn check_connection(&mut self) -> bool {
        redis::cmd("PING").exec(self).is_ok()
    }

    fn is_open(&self) -> bool {
        self.link.is_some()
    }
}
