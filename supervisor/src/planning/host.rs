//! The part of a plan that is set up once: paths, and the children that are not workers.

use cluster_config::{Config, Listen, Start};
use cluster_logging::Format;
use cluster_protocol::StateDir;

use super::{ORIGIN, Servers};
use crate::args::Args;
use crate::plan::{Admin, Exporter, Host};

pub(super) fn describe(
    args: &Args,
    config: &Config,
    state_dir: StateDir,
    servers: &Servers,
    warnings: &mut Vec<String>,
) -> Host {
    let redis_server = || {
        let installed = ["redis-server", "valkey-server"].map(|name| ORIGIN.program(name, None));
        installed.into_iter().flatten().next().unwrap_or("redis-server".into())
    };
    let log_format = args.cluster.log_format.or_else(Format::from_env).or(config.log_format);
    let admin = |listen| Admin { listen, program: ORIGIN.sibling("cluster-admin") };
    Host {
        directory: ORIGIN.directory.clone(),
        state_dir,
        pidfile: args
            .cluster
            .pidfile
            .as_ref()
            .or(config.pidfile.as_ref())
            .map(|path| ORIGIN.resolve(path)),
        config_file: config.path.clone(),
        log_format: log_format.unwrap_or_else(Format::detect),
        redis_url: servers.main.clone(),
        private_redis: servers.private.is_some().then(redis_server),
        exporter: exporter(args, config, warnings),
        admin: config.admin.listen.map(admin),
    }
}

fn exporter(args: &Args, config: &Config, warnings: &mut Vec<String>) -> Option<Exporter> {
    let metrics = args.metrics.over(config.metrics.clone());
    let (Listen(listen), Listen(health_listen)) = (metrics.listen(), metrics.health_listen());
    if let (None, Some(address)) = (listen, health_listen) {
        warnings.push(format!("nothing serves health checks on {address}: the exporter is off"));
    }
    Some(Exporter {
        listen: listen?,
        health_listen: health_listen
            .filter(|address| Some(*address) != listen || address.port() == 0),
        whole_redis: metrics.redis(),
        program: (metrics.start() == Start::Spawn).then(|| ORIGIN.sibling("cluster-exporter")),
    })
}
