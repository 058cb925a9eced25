//! The Redis to show, which a cluster's workers may name late, and anew at a rolling restart.

use std::sync::{Arc, Mutex};

use cluster_client::{Choice, Follower, Inputs, Server, choose};
use cluster_store::{Pool, SHORT_TIMEOUT};

use crate::http::{Refusal, Result};
use crate::live::Hub;
use crate::lock;

pub(crate) struct Redis {
    state: Mutex<State>,
    pool_size: usize,
}

struct State {
    follower: Follower,
    choice: Choice,
    pool: Option<Arc<Pool>>,
}

impl Redis {
    pub(crate) fn new(inputs: Inputs, pool_size: usize) -> anyhow::Result<Self> {
        let choice = choose(&inputs);
        if choice.url.is_some() {
            choice.parse()?;
        }
        let state = State { follower: Follower::new(inputs), choice, pool: None };
        Ok(Self { state: Mutex::new(state), pool_size })
    }

    /// Has `hub` listen for events on each server that comes into use.
    pub(crate) fn pool(&self, hub: &Hub) -> Result<Arc<Pool>> {
        let state = &mut *lock(&self.state);
        if let Some(choice) = state.follower.news() {
            // That the workers have yet to report is the normal way to start.
            if let Some(warning) = choice.warning.as_ref().filter(|_| choice.awaited.is_empty()) {
                tracing::warn!("{warning}");
            }
            state.pool.take_if(|pool| choice.parse().ok().as_ref() != Some(pool.url()));
            state.choice = choice;
        }
        if let Some(pool) = &state.pool {
            return Ok(Arc::clone(pool));
        }
        let url = state.choice.parse().map_err(Refusal::unavailable)?;
        let pool = Arc::new(Pool::new(&url, self.pool_size, SHORT_TIMEOUT));
        hub.listen_to(&pool).map_err(Refusal::fault)?;
        Ok(Arc::clone(state.pool.insert(pool)))
    }

    /// Another server on which `serves` finds a group, if it finds none on the one that is shown.
    pub(crate) fn only_elsewhere(&self, serves: impl Fn(&Server) -> bool) -> Option<String> {
        let state = lock(&self.state);
        let (shown, others) = state.choice.servers.split_first()?;
        let other = others.iter().find(|other| serves(other)).filter(|_| !serves(shown))?;
        Some(other.url.to_string())
    }
}
