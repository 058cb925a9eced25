//! The verbs about queues, which need only Redis.

mod change;
mod list;
mod warnings;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, ensure};
use cluster_config::units::parse_duration;
use cluster_config::{Catalog, Config, Queue, QueueSpec};
use cluster_store::rules::Rate;

use self::change::Change;
use crate::context::Context;
use crate::servers::Servers;
use crate::wish::{self, Wish};
use crate::{classes, output};

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Show each queue's size, latency, busy and held jobs, limits, rate, pause and blocking
    #[command(mut_arg("queues", |queues| queues.required(false).default_value("*")))]
    Queues(Target),
    /// Let no worker take another job from a queue, or of a class
    Pause {
        #[command(flatten)]
        subject: Subject,
        /// Resume after this time, in seconds or as in 10m
        #[arg(long = "for", value_name = "TIME", value_parser = parse_duration)]
        time: Option<Duration>,
    },
    /// End a pause
    Unpause(Subject),
    /// Set how many jobs of a queue or a class may run at once, over all hosts
    #[command(allow_missing_positional = true)]
    Limit {
        #[command(flatten)]
        subject: Subject,
        /// A number, none for no limit, or default to go back to the config
        #[arg(value_name = "N|none|default", value_parser = wish::limit)]
        limit: Wish<u32>,
        /// Limit each process instead
        #[arg(long, conflicts_with = "class")]
        process: bool,
    },
    /// Set how many jobs of a queue or a class may start in any period, over all hosts
    #[command(allow_missing_positional = true)]
    Rate {
        #[command(flatten)]
        subject: Subject,
        /// Starts and a period as in 100/1m, none for no rate, or default to go back to the config
        #[arg(value_name = "N/TIME|none|default", value_parser = wish::rate)]
        rate: Wish<Rate>,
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
    #[arg(value_name = "QUEUE", required = true)]
    queues: Option<QueueSpec>,
    /// A catalog for the selector [default: the cluster's]
    #[arg(long, value_name = "FILE")]
    catalog: Vec<PathBuf>,
}

// Queues, or a class. A doc comment would become the help of each verb that takes it.
#[derive(clap::Args)]
#[command(mut_arg("queues", |queues| queues.required(false).required_unless_present("class")))]
pub(crate) struct Subject {
    #[command(flatten)]
    target: Target,
    /// A job class instead of queues; for Active Job, the wrapped one
    #[arg(long, value_parser = classes::class_name, conflicts_with_all = ["queues", "catalog"])]
    class: Option<String>,
}

impl Verb {
    fn on_a_class(&self) -> Option<(&str, classes::Change)> {
        let (subject, change) = match self {
            Self::Pause { subject, time } => (subject, classes::Change::Pause(*time)),
            Self::Unpause(subject) => (subject, classes::Change::Unpause),
            Self::Limit { subject, limit, .. } => (subject, classes::Change::Limit(*limit)),
            Self::Rate { subject, rate } => (subject, classes::Change::Rate(*rate)),
            Self::Queues(_) | Self::Block { .. } | Self::Unblock { .. } => return None,
        };
        Some((subject.class.as_deref()?, change))
    }
}

pub(crate) fn run(context: &Context, verb: &Verb) -> anyhow::Result<()> {
    if let Some((class, change)) = verb.on_a_class() {
        return classes::change(context, class, &change);
    }
    let (Verb::Queues(target)
    | Verb::Unpause(Subject { target, .. })
    | Verb::Pause { subject: Subject { target, .. }, .. }
    | Verb::Limit { subject: Subject { target, .. }, .. }
    | Verb::Rate { subject: Subject { target, .. }, .. }
    | Verb::Block { target, .. }
    | Verb::Unblock { target, .. }) = verb;
    let spec = target.queues.as_ref().context("name a queue")?;
    let mut servers = Servers::open(context.redis()?)?;
    let catalog = known_queues(context, target, &servers)?;
    let queues = select(spec, &catalog)?;
    let change = match verb {
        Verb::Queues(_) => return list::show(context, servers.by_server(&queues, &catalog)?),
        Verb::Pause { time, .. } => Change::Pause(*time),
        Verb::Unpause(_) => Change::Unpause,
        Verb::Limit { limit, process: false, .. } => Change::Limit(*limit),
        Verb::Limit { limit, process: true, .. } => Change::ProcessLimit(*limit),
        Verb::Rate { rate, .. } => Change::Rate(*rate),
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
        Err(error)
            if !target.queues.as_ref().is_some_and(QueueSpec::is_selector)
                && target.catalog.is_empty() =>
        {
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
