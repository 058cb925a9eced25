//! From the parent's environment, or from the command line, to everything that serving needs.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use cluster_config::{Catalog, Config, Listen};
use cluster_protocol::{StateDir, env as names};
use cluster_store::RedisUrl;

use crate::catalog::{self, Attributes};
use crate::sys;

const DEFAULT_LISTEN: ([u8; 4], u16) = ([127, 0, 0, 1], 8082);

/// Serves Prometheus metrics of the Sidekiq queues in a Redis
///
/// `cluster` starts an exporter by itself, which also reports its workers and their jobs. Run this
/// one by hand to watch a Redis from anywhere else.
#[derive(clap::Parser)]
#[command(name = "cluster-exporter", version)]
pub struct Args {
    /// The Redis to watch
    #[arg(long, value_name = "URL", env = names::REDIS_URL, hide_env_values = true)]
    redis_url: Option<String>,

    /// Where to serve /metrics, /liveness and /readiness [default: 127.0.0.1:8082]
    #[arg(long, visible_alias = "listen", value_name = "ADDR")]
    metrics_listen: Option<Listen>,

    /// A second address, for /liveness and /readiness alone
    #[arg(long, value_name = "ADDR")]
    health_listen: Option<Listen>,

    /// Take the Redis, the catalog and the addresses from here [default: ./cluster.toml if present]
    #[arg(short = 'C', long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// A catalog to label the queues from; may be repeated
    #[arg(long, value_name = "FILE")]
    catalog: Vec<PathBuf>,

    /// How to log to stderr [default: text on a terminal, else json]
    #[arg(long, value_name = "FORMAT")]
    pub(crate) log_format: Option<cluster_logging::Format>,
}

pub(crate) struct Setup {
    pub(crate) listener: TcpListener,
    pub(crate) health_listener: Option<TcpListener>,
    /// The parent's state directory, and the socket there on which workers send their figures.
    pub(crate) parent: Option<(StateDir, UnixDatagram)>,
    pub(crate) redis_url: Option<RedisUrl>,
    pub(crate) whole_redis: bool,
    pub(crate) catalog: catalog::Source,
}

impl Setup {
    pub(crate) fn for_parent() -> Result<Self> {
        let listener = inherited(names::LISTEN_FD)?.context("the parent passed no listener")?;
        let health_listener = inherited(names::HEALTH_FD)?;
        let state_dir = StateDir::locate(None, None);
        let socket = bind_job_socket(&state_dir)
            .with_context(|| format!("cannot make a socket in {}", state_dir.path().display()))?;
        // Not worth the exporter's death, which would stop the workers too: an app may understand a
        // URL that we do not.
        let unread = |error: &_| tracing::warn!(%error, "the exporter reports nothing from Redis");
        let redis_url = names::value(names::REDIS_URL).map(|url| url.parse().inspect_err(unread));
        Ok(Self {
            listener,
            health_listener,
            redis_url: redis_url.and_then(Result::ok),
            whole_redis: names::value(names::WHOLE_REDIS).as_deref() != Some("0"),
            catalog: catalog::Source::InForce(state_dir.clone(), Default::default()),
            parent: Some((state_dir, socket)),
        })
    }

    pub(crate) fn alone(args: Args) -> Result<Self> {
        let config = Config::find(args.config.as_deref())?;
        let given = args.redis_url.filter(|url| !url.trim().is_empty());
        let url = given.or_else(|| config.settings.redis_url.clone());
        let url = url.context("no Redis to watch; pass --redis-url or set REDIS_URL")?;
        anyhow::ensure!(
            url != "private",
            "a private Redis is watched by its cluster's own exporter"
        );
        let redis_url = Some(url.parse()?);

        let mut catalog = config.catalog()?;
        catalog.extend(Catalog::from_yaml_files(&args.catalog)?.queues().iter().cloned());

        let listen = args.metrics_listen.or(config.metrics.listen);
        let listen = listen.map_or(Some(DEFAULT_LISTEN.into()), |listen| listen.0);
        let listen = listen.context("the address is `off`; pass --metrics-listen IP:PORT")?;
        let health = args.health_listen.or(config.metrics.health_listen).and_then(|at| at.0);
        Ok(Self {
            listener: bind(listen)?,
            health_listener: health.filter(|health| *health != listen).map(bind).transpose()?,
            parent: None,
            redis_url,
            // The key is for sparing each host the work that this one exporter does for all.
            whole_redis: true,
            catalog: catalog::Source::Fixed(Arc::new(Attributes::new(&catalog))),
        })
    }
}

fn inherited(name: &str) -> Result<Option<TcpListener>> {
    let take = |fd: String| anyhow::Ok(sys::inherit_listener(fd.parse()?)?);
    names::value(name).map(take).transpose().with_context(|| format!("{name} names no listener"))
}

fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))
}

fn bind_job_socket(state_dir: &StateDir) -> std::io::Result<UnixDatagram> {
    let path = state_dir.socket(StateDir::METRICS_SOCKET)?;
    // An earlier exporter's; the parent's lock on the directory rules out a live one.
    let _ = fs::remove_file(&path);
    UnixDatagram::bind(path)
}
