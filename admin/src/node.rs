//! Everything that requests share.

use std::path::PathBuf;
use std::sync::Arc;

use cluster_access::Tokens;
use cluster_client::Inputs;
use cluster_config::Config;
use cluster_config::admin::Admin;
use cluster_protocol::StateDir;
use cluster_store::{Connection, inspect};
use hyper::StatusCode;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::api::Registry;
use crate::auth::card::Cards;
use crate::auth::{Cookies, Directory, Sessions, Throttle};
use crate::http::{Refusal, Result};
use crate::live::Hub;
use crate::policy::Policy;
use crate::redis::Redis;
use crate::site::Site;
use crate::watched::Watched;

/// How many handlers run at once.
const HANDLERS: usize = 16;
/// Sign-ins have threads of their own, so that strangers never keep those signed in waiting.
const SIGN_INS: usize = 4;

/// One host's admin server.
pub(crate) struct Node {
    /// As they were at the start. People are in [`site`](Self::site), which follows the file.
    pub(crate) settings: Admin,
    pub(crate) site: Watched<Site>,
    pub(crate) state_dir: StateDir,
    pub(crate) routes: Registry,
    pub(crate) tokens: Tokens,
    pub(crate) cookies: Cookies,
    pub(crate) sessions: Sessions,
    pub(crate) throttle: Throttle,
    pub(crate) cards: Option<Cards>,
    pub(crate) directory: Option<Directory>,
    pub(crate) policy: Option<Arc<Policy>>,
    pub(crate) hub: Hub,
    pub(crate) runtime: Handle,
    pub(crate) redis: Redis,
    pub(crate) handlers: Lane,
    pub(crate) sign_ins: Lane,
}

impl Node {
    pub(crate) fn new(
        config: &Config,
        catalogs: &[PathBuf],
        state_dir: StateDir,
        redis: Inputs,
        port: u16,
    ) -> anyhow::Result<Self> {
        let settings = &config.admin;
        Ok(Self {
            site: Site::watch(config, &state_dir, catalogs)?,
            routes: Registry::complete(),
            tokens: Tokens::of(state_dir.path()),
            cookies: Cookies::new(settings, port),
            sessions: Sessions::new(settings.session_lifetime.0),
            throttle: Throttle::default(),
            cards: settings.smartcard.as_ref().map(|it| Cards::new(config, it)).transpose()?,
            directory: settings.ldap.as_ref().map(|it| Directory::new(config, it)).transpose()?,
            policy: Policy::new(config)?.map(Arc::new),
            hub: Hub::new(),
            runtime: Handle::current(),
            redis: Redis::new(redis, HANDLERS + 1)?,
            handlers: Lane::new(HANDLERS),
            sign_ins: Lane::new(SIGN_INS),
            settings: settings.clone(),
            state_dir,
        })
    }

    pub(crate) fn redis<T>(
        &self,
        work: impl FnOnce(&mut Connection) -> cluster_store::Result<T>,
    ) -> Result<T> {
        Ok(self.redis.pool(&self.hub)?.with(work)?)
    }

    /// As [`redis`](Self::redis), for a change that would be in vain unless `queue` is served there.
    pub(crate) fn redis_of<T>(
        &self,
        queue: &str,
        work: impl FnOnce(&mut Connection) -> cluster_store::Result<T>,
    ) -> Result<T> {
        let (pool, site) = (self.redis.pool(&self.hub)?, self.site.last_good());
        if let Some(other) = self.redis.only_elsewhere(|it| it.serves(queue, &site.catalog)) {
            let mut is_served = false;
            let look = |it: inspect::Process| is_served |= it.queues.iter().any(|it| it == queue);
            pool.with(|redis| inspect::for_each_process(redis, look))?;
            if !is_served {
                let reason = format!(
                    "this queue is served on {other}, and this server shows {}; use clusterctl",
                    pool.url()
                );
                return Err(Refusal::new(StatusCode::CONFLICT, reason));
            }
        }
        Ok(pool.with(work)?)
    }
}

/// Runs blocking work on a bounded number of threads.
pub(crate) struct Lane(Arc<Semaphore>);

impl Lane {
    fn new(threads: usize) -> Self {
        Self(Arc::new(Semaphore::new(threads)))
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        // The thread holds the place, as it runs on when a client hangs up.
        let place = Arc::clone(&self.0).acquire_owned().await;
        let outcome = tokio::task::spawn_blocking(move || {
            let _place = place;
            work()
        });
        outcome.await.map_err(Refusal::fault)
    }
}
