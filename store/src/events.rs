//! The channel on which the admin servers of all hosts tell each other what they changed.

use std::time::Duration;

use crate::dial::{Dialer, Listener};
use crate::{Connection, RedisUrl, Result, keys};

pub fn publish(connection: &mut Connection, event: &[u8]) -> Result<()> {
    let channel = keys::events(connection.url().db);
    Ok(redis::cmd("PUBLISH").arg(channel).arg(event).exec(connection)?)
}

/// A connection that gets every event published after it was opened.
pub struct Subscription(Listener);

impl Subscription {
    pub fn open(url: &RedisUrl, timeout: Duration) -> Result<Self> {
        let mut link = Dialer::new(url, timeout).link()?;
        redis::cmd("SUBSCRIBE").arg(keys::events(url.db)).exec(&mut link)?;
        Ok(Self(Listener::new(link)))
    }

    /// Waits for the next event. After an error, open a new subscription.
    pub fn receive(&mut self) -> Result<Vec<u8>> {
        loop {
            if let Some(message) = self.0.receive()?.and_then(redis::Msg::from_owned_value) {
                return Ok(message.get_payload_bytes().to_vec());
            }
        }
    }
}
