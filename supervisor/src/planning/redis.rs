//! Which Redis each group uses.

use anyhow::{Context, Result};
use cluster_config::Config;
use cluster_protocol::{StateDir, env};
use cluster_store::RedisUrl;

use super::requests::Request;
use super::{filled, variable};
use crate::args::Args;
use crate::plan::WorkerKind;

/// Sidekiq reads its URL from the variable that this one names.
pub(super) const PROVIDER: &str = "REDIS_PROVIDER";

const PRIVATE: &str = "private";

pub(super) struct Servers {
    /// The one that the exporter, the dashboard and `clusterctl` look at.
    pub(super) main: Option<String>,
    /// The URL of the private Redis, if anything uses it.
    pub(super) private: Option<String>,
}

impl Servers {
    /// Turns every `redis_url` of the requests into a checked URL, defaults included.
    pub(super) fn assign(
        args: &Args,
        config: &Config,
        state_dir: &StateDir,
        requests: &mut [Request],
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let mut servers = Self { main: None, private: None };
        let mut resolve = |url: &str| servers.resolve(url, state_dir);
        let shared = chosen(args, config).map(|(source, url)| resolve(&url).context(source));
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
        servers.main = shared.or_else(|| own?.into_iter().next());
        Ok(servers)
    }

    fn resolve(&mut self, url: &str, state_dir: &StateDir) -> Result<String> {
        if url.trim() != PRIVATE {
            return Ok(url.parse::<RedisUrl>()?.expose().to_owned());
        }
        Ok(self.private.insert(state_dir.private_redis_url()).clone())
    }
}

/// The URL that was set for the whole cluster, and where.
fn chosen(args: &Args, config: &Config) -> Option<(&'static str, String)> {
    let provided = variable(PROVIDER).and_then(|name| variable(&name));
    let written = config.settings.redis_url.as_ref().or(config.settings.env.0.get(env::REDIS_URL));
    [
        ("--redis-url", args.redis_url.as_deref().and_then(filled)),
        (PROVIDER, provided),
        (env::REDIS_URL, variable(env::REDIS_URL)),
        ("`redis_url`", written.and_then(|url| filled(url))),
    ]
    .into_iter()
    .find_map(|(source, url)| Some((source, url?)))
}
