//! Finds the cluster, its config and its Redis.

use std::fs;

use anyhow::{anyhow, bail};
use cluster_config::Config;
use cluster_protocol::{StateDir, control, env};
use cluster_store::{Connection, RedisUrl, SHORT_TIMEOUT};

use crate::Args;

pub(crate) struct Context {
    pub(crate) state_dir: StateDir,
    pub(crate) json: bool,
    redis_flag: Option<String>,
    /// A broken file must not keep anyone from stopping the cluster.
    config: Result<Config, cluster_config::Error>,
}

impl Context {
    pub(crate) fn new(args: &Args) -> Self {
        let config = Config::find(args.config.as_deref());
        let configured = config.as_ref().ok().and_then(|config| config.state_dir.as_deref());
        let state_dir = StateDir::locate(args.state_dir.as_deref(), configured);
        Self { state_dir, json: args.json, redis_flag: args.redis_url.clone(), config }
    }

    pub(crate) fn config(&self) -> anyhow::Result<&Config> {
        self.config.as_ref().map_err(|error| anyhow!("{error}"))
    }

    /// The flag, else `REDIS_URL`, else what the cluster uses, else what the config says.
    pub(crate) fn redis_url(&self) -> anyhow::Result<RedisUrl> {
        let variable = env::value(env::REDIS_URL);
        let in_use = || fs::read_to_string(self.state_dir.redis_url_file()).ok();
        let url = match self.redis_flag.clone().or(variable).or_else(in_use) {
            Some(url) => Some(url),
            None => self.config()?.settings.redis_url.clone(),
        };
        let url = match url {
            Some(url) if url.trim() == "private" => {
                format!("unix://{}", self.state_dir.socket(StateDir::REDIS_SOCKET)?.display())
            }
            Some(url) => url,
            // A cluster has run here, and left its workers to Sidekiq's default.
            None if self.state_dir.catalog_file().exists() => RedisUrl::DEFAULT.to_owned(),
            None => bail!(
                "no cluster has run with the state directory {}, and no Redis is set; \
                 give --state-dir, --redis-url or REDIS_URL",
                self.state_dir.path().display()
            ),
        };
        Ok(url.parse()?)
    }

    pub(crate) fn connect(&self) -> anyhow::Result<Connection> {
        Ok(Connection::open(&self.redis_url()?, SHORT_TIMEOUT)?)
    }

    /// Adds what to try when no cluster was found.
    pub(crate) fn explain(&self, error: control::Error) -> anyhow::Error {
        match (&error, self.config()) {
            (control::Error::NotRunning(_), Ok(_)) => {
                anyhow!("{error}; run this in the cluster's directory, or give --state-dir")
            }
            (control::Error::NotRunning(_), Err(broken)) => {
                anyhow!("{error}; the config may name another state_dir, but is invalid: {broken}")
            }
            _ => error.into(),
        }
    }
}
