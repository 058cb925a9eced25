//! Whether a Ruby app uses this Redis, and so moves its own due jobs.

use std::time::{Duration, Instant};

use crate::{Connection, Payload, Result, keys};

/// Covers a deploy, a night without workers, or an outage.
const REMEMBERED_SECONDS: u64 = 86_400;
const RENEWAL: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Sidekiq {
    /// It is known to belong here, though it may still be booting.
    is_expected: bool,
    last_look: Option<(Instant, bool)>,
}

impl Sidekiq {
    pub(crate) fn new(is_expected: bool) -> Self {
        Self { is_expected, last_look: None }
    }

    /// Keeps the memory of it fresh, at the cost of a look each minute.
    pub(crate) fn remember(&mut self, connection: &mut Connection) -> Result<()> {
        if self.last_look.is_none_or(|(at, _)| at.elapsed() >= RENEWAL) {
            self.look(connection)?;
        }
        Ok(())
    }

    /// A no is never taken from the last look: Sidekiq may have just started.
    pub(crate) fn is_around(&mut self, connection: &mut Connection) -> Result<bool> {
        Ok(self.is_expected
            || matches!(self.last_look, Some((_, true)))
            || self.look(connection)?)
    }

    fn look(&mut self, connection: &mut Connection) -> Result<bool> {
        let is_around = if has_process(connection)? {
            // At `maxmemory` this is refused, and due jobs still have to move.
            let _ = redis::Cmd::set_ex(keys::SIDEKIQ_SEEN, 1, REMEMBERED_SECONDS).exec(connection);
            true
        } else {
            redis::Cmd::exists(keys::SIDEKIQ_SEEN).query(connection)?
        };
        self.last_look = Some((Instant::now(), is_around));
        Ok(is_around)
    }
}

fn has_process(connection: &mut Connection) -> Result<bool> {
    let others: Vec<Vec<u8>> =
        redis::Cmd::sdiff(&[keys::PROCESSES, keys::RUST_PROCESSES]).query(connection)?;
    for identity in others {
        let info: Option<Vec<u8>> = redis::Cmd::hget(&identity, "info").query(connection)?;
        // Rust workers of the first release have only their label to tell them by.
        let labels = |info| Payload::parse(info).ok()?.get::<Vec<String>>("labels");
        if info.is_some_and(|info| labels(info).is_none_or(|labels| labels != ["rust"])) {
            return Ok(true);
        }
    }
    Ok(false)
}
