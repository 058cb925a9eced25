//! The verbs about queues, which need only Redis.

mod change;
mod list;
mod warnings;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use cluster_config::units::parse_duration;
use cluster_config::{Catalog, Config, Queue, QueueSpec};

use self::change::{Change, Limit};
use crate::context::Context;
use crate::output;
use crate::servers::Servers;

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Show each queue's size, latency, busy jobs, limits, pause and blocking
    #[command(mut_arg("queues", |queues| queues.required(false).default_value("*")))]
    Queues(Target),
    /// Let no worker take another job from a queue
    Pause {
        #[command(flatten)]
        target: Target,
        /// Resume after this time, in seconds or as in 10m
        #[arg(long = "for", value_name = "TIME", value_parser = parse_duration)]
        time: Option<Duration>,
    },
    /// End a pause
    Unpause(Target),
    /// Set how many jobs of a queue may run at once, over all hosts
    Limit {
        #[command(flatten)]
        target: Target,
        /// A number, none for no limit, or default to go back to the config
        #[arg(value_name = "N|none|default")]
        limit: Limit,
        /// Limit each process instead
        #[arg(long)]
        process: bool,
    },
    /// While a job of this queue runs, start none from lower queues
    Block {
        #[command(flatten)]
        target: Target,
        /// Lower queues that may start jobs all the same
        #[arg(long, value_name = "A,B")]
        except: Option<QueueSpec>,
    },
    /// Stop a queue from blocking lower ones
    Unblock {
        #[command(flatten)]
        target: Target,
        /// Go back to what the config says
        #[arg(long)]
        default: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Target {
    /// Names (each with its namespace), a selector or *
    #[arg(value_name = "QUEUE")]
    queues: QueueSpec,
    /// A catalog for the selector [default: the cluster's]
    #[arg(long, value_name = "FILE")]
    catalog: Vec<PathBuf>,
}

pub(crate) fn run(context: &Context, verb: &Verb) -> anyhow::Result<()> {
    let (Verb::Queues(target)
    | Verb::Unpause(target)
    | Verb::Pause { target, .. }
    | Verb::Limit { target, .. }
    | Verb::Block { target, .. }
    | Verb::Unblock { target, .. }) = verb;
    let mut servers = Servers::open(context.redis()?)?;
    let catalog = known_queues(context, target, &servers)?;
    let queues = select(&target.queues, &catalog)?;
    let change = match verb {
        Verb::Queues(_) => return list::show(context, servers.by_server(&queues, &catalog)?),
        Verb::Pause { time, .. } => Change::Pause(*time),
        Verb::Unpause(_) => Change::Unpause,
        Verb::Limit { limit, process: false, .. } => Change::Limit(*limit),
        Verb::Limit { limit, process: true, .. } => Change::ProcessLimit(*limit),
        Verb::Block { except: None, .. } => Change::Block(Vec::new()),
        Verb::Block { except: Some(except), .. } => Change::Block(select(except, &catalog)?),
        Verb::Unblock { default: false, .. } => Change::Unblock,
        Verb::Unblock { default: true, .. } => Change::ResetBlock,
    };
    ensure!(!queues.is_empty(), "no queue is known yet; name one");
    change::apply(context, servers.by_server(&queues, &catalog)?, &queues, &change)
}

/// The catalog, and the queues that only Redis or a live process knows.
fn known_queues(context: &Context, target: &Target, servers: &Servers) -> anyhow::Result<Catalog> {
    let mut catalog = match declared(context, target) {
        Ok(catalog) => catalog,
        // A broken file must not keep anyone from pausing a queue by name.
        Err(error) if !target.queues.is_selector() && target.catalog.is_empty() => {
            output::warning(&format!("{error:#}"));
            Catalog::default()
        }
        Err(error) => return Err(error),
    };
    catalog.extend(servers.queues().map(Queue::named));
    Ok(catalog)
}

fn declared(context: &Context, target: &Target) -> anyhow::Result<Catalog> {
    if !target.catalog.is_empty() {
        // A broken config must not keep anyone from using a catalog of their own.
        let no_config = Config::default();
        return Ok(Catalog::merge(context.config().unwrap_or(&no_config), &target.catalog)?.0);
    }
    let catalog = match Catalog::in_force(&context.state_dir)? {
        Some(catalog) => catalog,
        None => Catalog::merge(context.config()?, &[])?.0,
    };
    if !catalog.is_empty() {
        return Ok(catalog);
    }
    let files = Catalog::GITLAB_FILES.into_iter().filter(|file| PathBuf::from(file).is_file());
    Ok(Catalog::from_yaml_files(&files.collect::<Vec<_>>())?)
}

fn select(spec: &QueueSpec, catalog: &Catalog) -> anyhow::Result<Vec<String>> {
    spec.warnings(catalog).iter().for_each(|warning| output::warning(warning));
    let queues: Vec<String> = spec.select(catalog).names().map(str::to_owned).collect();
    ensure!(
        !queues.is_empty() || spec.is_everything(),
        "`{spec}` matches no queue; outside the cluster's directory, give --state-dir or --catalog"
    );
    Ok(queues)
}
