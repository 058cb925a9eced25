//! Tells the other workers how many dead jobs this one keeps, and for how long.

use std::time::Instant;

use cluster_store::dead::Bounds;
use cluster_store::{Connection, Result};

use crate::runtime::RedisSession;

#[derive(Default)]
pub(super) struct DeadBounds {
    published_at: Option<Instant>,
}

impl DeadBounds {
    pub(super) fn run(&mut self, session: &RedisSession, redis: &mut Connection) -> Result<()> {
        if self.published_at.is_none_or(|at| at.elapsed() >= Bounds::RENEWAL) {
            let queues = session.served.read().names();
            session.dead_bounds.publish(redis, &queues)?;
            self.published_at = Some(Instant::now());
        }
        Ok(())
    }
}
