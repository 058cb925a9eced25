//! Which Redis each group uses.

use anyhow::{Context, Result};
use cluster_client::{Inputs, PRIVATE, choose};
use cluster_config::Config;
use cluster_protocol::StateDir;
use cluster_store::RedisUrl;

use super::requests::GroupRequest;
use crate::args::Args;
use crate::plan::WorkerKind;

pub(super) const PROVIDER: &str = cluster_client::PROVIDER;

pub(super) struct Servers {
    /// The one that the exporter, the dashboard and `clusterctl` look at.
    pub(super) main: Option<String>,
    /// Where `main` came from, as `--explain` shows it.
    pub(super) main_source: &'static str,
    /// The URL of the private Redis, if anything uses it.
    pub(super) private: Option<String>,
}

impl Servers {
    /// Turns every `redis_url` of the requests into a checked URL, defaults included.
    pub(super) fn assign(
        args: &Args,
        config: &Config,
        state_dir: &StateDir,
        requests: &mut [GroupRequest],
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let choice = choose(&Inputs::new(args.settings.redis_url.as_deref(), Some(config)));
        let mut servers = Self { main: None, main_source: choice.source.name(), private: None };
        let mut resolve = |url: &str| servers.resolve(url, state_dir);
        let shared = choice.named().map(|url| resolve(url).context(choice.source.name()));
        let mut shared = shared.transpose()?;
        let mut undecided = requests.iter().filter(|request| request.settings.redis_url.is_none());
        if shared.is_none() && undecided.clone().any(|request| request.kind == WorkerKind::Builtin)
        {
            shared = Some(resolve(PRIVATE)?);
            if let Some(sidekiq) = undecided.find(|request| request.kind == WorkerKind::Sidekiq) {
                let advice = "set REDIS_URL if the app enqueues elsewhere";
                warnings.push(format!("{} gets the private Redis too; {advice}", sidekiq.title()));
            }
        }
        for request in requests.iter_mut() {
            let (title, settings) = (request.title(), &mut request.settings);
            let own = settings.redis_url.as_deref().map(&mut resolve).transpose();
            settings.redis_url = own.context(title.clone())?.or(shared.clone());
            for capsule in settings.capsule.iter_mut().flatten() {
                let url = capsule.redis_url.as_deref().map(&mut resolve).transpose();
                capsule.redis_url =
                    url.with_context(|| format!("{title}: capsule `{}`", capsule.name))?;
            }
        }
        let own: Option<Vec<String>> =
            requests.iter().map(|request| request.settings.redis_url.clone()).collect();
        let first = own.and_then(|own| own.into_iter().next());
        match (&shared, &first) {
            (Some(_), _) => {}
            (None, Some(_)) => servers.main_source = "the first group's `redis_url`",
            (None, None) => servers.main_source = "the app",
        }
        servers.main = shared.or(first);
        Ok(servers)
    }

    fn resolve(&mut self, url: &str, state_dir: &StateDir) -> Result<String> {
        if url.trim() != PRIVATE {
            return Ok(url.parse::<RedisUrl>()?.expose().to_owned());
        }
        Ok(self.private.insert(state_dir.private_redis_url()).clone())
    }
}
