//! The Redis to show, which a cluster's workers may name late, and anew at a rolling restart.

use std::sync::{Arc, Mutex};
use std::thread;

use cluster_client::{Choice, Follower, Inputs, Server, choose};
use cluster_config::Catalog;
use cluster_store::inspect::Serving;
use cluster_store::{Connection, Pool, SHORT_TIMEOUT};
use hyper::StatusCode;

use crate::events::{self, Event};
use crate::http::{ApiError, Result};
use crate::sync::lock;

pub(crate) struct Redis {
    state: Mutex<State>,
    pool_size: usize,
    /// Gets the events of each server that comes into use.
    on_event: Arc<dyn Fn(Event) + Send + Sync>,
}

struct State {
    follower: Follower,
    choice: Choice,
    pool: Option<Arc<Pool>>,
}

impl Redis {
    pub(crate) fn new(
        inputs: Inputs,
        pool_size: usize,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let choice = choose(&inputs);
        if choice.url.is_some() {
            choice.parse()?;
        }
        let state = State { follower: Follower::new(inputs), choice, pool: None };
        Ok(Self { state: Mutex::new(state), pool_size, on_event: Arc::new(on_event) })
    }

    pub(crate) fn with<T>(
        &self,
        work: impl FnOnce(&mut Connection) -> cluster_store::Result<T>,
    ) -> Result<T> {
        Ok(self.pool()?.with(work)?)
    }

    /// As [`with`](Self::with), for a change that would be in vain unless `queue` is served there.
    pub(crate) fn with_queue<T>(
        &self,
        queue: &str,
        catalog: &Catalog,
        work: impl FnOnce(&mut Connection) -> cluster_store::Result<T>,
    ) -> Result<T> {
        let pool = self.pool()?;
        if let Some(other) = self.only_elsewhere(|server| server.serves(queue, catalog))
            && pool.with(Serving::read)?.of(queue).processes == 0
        {
            let reason = format!(
                "this queue is served on {other}, and this server shows {}; use clusterctl",
                pool.url()
            );
            return Err(ApiError::new(StatusCode::CONFLICT, reason));
        }
        Ok(pool.with(work)?)
    }

    pub(crate) fn publish(&self, event: &Event) -> Result<()> {
        let message = serde_json::to_vec(event).map_err(ApiError::fault)?;
        self.with(|redis| cluster_store::events::publish(redis, &message))
    }

    pub(crate) fn pool(&self) -> Result<Arc<Pool>> {
        let state = &mut *lock(&self.state);
        if let Some(choice) = state.follower.changed() {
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
        let url = state.choice.parse().map_err(ApiError::unavailable)?;
        let pool = Arc::new(Pool::new(&url, self.pool_size, SHORT_TIMEOUT));
        let on_event = Arc::clone(&self.on_event);
        let listen = events::listener(&pool, move |event| on_event(event));
        thread::Builder::new().name("events".into()).spawn(listen).map_err(ApiError::fault)?;
        Ok(Arc::clone(state.pool.insert(pool)))
    }

    /// The cluster's servers besides the one that is shown.
    pub(crate) fn others(&self) -> Vec<String> {
        lock(&self.state).choice.servers.iter().skip(1).map(|other| other.url.to_string()).collect()
    }

    /// Another server on which `serves` finds a group, if it finds none on the one that is shown.
    fn only_elsewhere(&self, serves: impl Fn(&Server) -> bool) -> Option<String> {
        let state = lock(&self.state);
        let (shown, others) = state.choice.servers.split_first()?;
        let other = others.iter().find(|other| serves(other)).filter(|_| !serves(shown))?;
        Some(other.url.to_string())
    }
}
