//! The channel on which the admin servers of all hosts tell each other what they changed.

use std::time::Duration;

use redis::{ProtocolVersion, Value};

use crate::dial::{Dialer, Link};
use crate::{Connection, RedisUrl, Result, keys};

pub fn publish(connection: &mut Connection, event: &[u8]) -> Result<()> {
    let channel = keys::events(connection.url().db);
    Ok(redis::cmd("PUBLISH").arg(channel).arg(event).exec(connection)?)
}

/// A connection that gets every event published after it was opened.
pub struct Subscription(Link);

impl Subscription {
    pub fn open(url: &RedisUrl, timeout: Duration) -> Result<Self> {
        let mut link = Dialer { url, timeout, protocol: ProtocolVersion::RESP2 }.link()?;
        redis::cmd("SUBSCRIBE").arg(keys::events(url.db)).exec(&mut link)?;
        // Silence is normal here; TCP keep-alive finds a server that has vanished.
        link.set_read_timeout(None)?;
        Ok(Self(link))
    }

    /// Waits for the next event. After an error, open a new subscription.
    pub fn receive(&mut self) -> Result<Vec<u8>> {
        loop {
            let reply: Value = self.0.recv_response()?;
            if let Some(message) = redis::Msg::from_owned_value(reply) {
                return Ok(message.get_payload_bytes().to_vec());
            }
        }
    }
}
