//! Everything that requests share.

use std::path::PathBuf;
use std::sync::Arc;

use cluster_client::Inputs;
use cluster_config::Config;
use cluster_protocol::StateDir;

use crate::auth::{Auth, Caller};
use crate::blocking_pool::BlockingPool;
use crate::http::Request;
use crate::live::{Broadcaster, Sampler};
use crate::live_config::LiveConfig;
use crate::policy::Policy;
use crate::redis::Redis;
use crate::viewer::Viewer;

/// How many handlers run at once.
const HANDLERS: usize = 16;
/// Sign-ins have threads of their own, so that they never keep those who are signed in waiting.
const SIGN_INS: usize = 4;

/// The parts of one host's admin server. None of them refers back to this.
pub(crate) struct AppState {
    pub(crate) state_dir: StateDir,
    pub(crate) auth: Arc<Auth>,
    pub(crate) redis: Arc<Redis>,
    pub(crate) broadcaster: Arc<Broadcaster>,
    pub(crate) handlers: BlockingPool,
    pub(crate) sign_ins: BlockingPool,
    policy: Option<Arc<Policy>>,
}

impl AppState {
    pub(crate) fn new(
        config: &Config,
        catalogs: &[PathBuf],
        state_dir: StateDir,
        redis: Inputs,
        port: u16,
    ) -> anyhow::Result<Self> {
        let live_config = Arc::new(LiveConfig::follow(config, &state_dir, catalogs)?);
        let broadcaster = Arc::new(Broadcaster::new());
        Ok(Self {
            auth: Arc::new(Auth::new(config, live_config, &state_dir, port)?),
            policy: Policy::new(config)?.map(Arc::new),
            redis: Arc::new(Redis::new(redis, HANDLERS + 1, broadcaster.event_sink())?),
            broadcaster,
            handlers: BlockingPool::new(HANDLERS),
            sign_ins: BlockingPool::new(SIGN_INS),
            state_dir,
        })
    }

    pub(crate) fn start_sampler(&self) -> std::io::Result<()> {
        let sampler = Sampler {
            state_dir: self.state_dir.clone(),
            config: Arc::clone(&self.auth.config),
            redis: Arc::clone(&self.redis),
            broadcaster: Arc::clone(&self.broadcaster),
        };
        sampler.start()
    }

    pub(crate) fn viewer(&self, caller: Caller, request: &Request) -> Viewer {
        Viewer::new(Arc::clone(&self.auth), self.policy.clone(), caller, request)
    }
}
