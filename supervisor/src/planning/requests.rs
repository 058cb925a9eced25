//! The groups that were asked for, each with its settings from every layer.

use std::collections::HashSet;

use anyhow::{Context, Error, Result, ensure};
use cluster_config::{CommandLine, Config, List, QueueSpec, Settings, Worker};

use super::app::App;
use super::{filled, variable};
use crate::args::Args;
use crate::plan::WorkerKind;

/// A name taken from a group's text is cut to this, since it appears in logs and metrics.
const MAX_NAME_CHARS: usize = 60;

pub(super) struct Request {
    pub(super) name: String,
    /// `None` if the group has only capsules.
    pub(super) queues: Option<QueueSpec>,
    pub(super) negate: bool,
    pub(super) kind: WorkerKind,
    pub(super) environment: String,
    /// Its `redis_url` is the group's own until [`Servers`](super::Servers) fills in the rest.
    pub(super) settings: Settings,
}

pub(super) fn gather(args: &Args, config: &Config) -> Result<Vec<Request>> {
    let overrides = flags(args)?.or(&variables()?);
    let groups = if args.groups.is_empty() { config.groups.clone() } else { typed_groups(args)? };
    ensure!(
        !groups.is_empty(),
        "no queue group is given; name one, as in `cluster default` or `cluster '*'`, \
         or add a [[group]] to cluster.toml"
    );
    let mut taken = groups.iter().filter_map(|group| group.name.clone()).collect();
    let mut requests = Vec::new();
    for group in groups {
        let negate = args.negate || group.negate;
        let name = group.name.unwrap_or_else(|| name_for(&group.queues, negate, &mut taken));
        let settings = layered(&overrides, group.settings, config);
        let request = Request::new(name, group.queues, negate, settings);
        request.check(args).with_context(|| request.title())?;
        requests.push(request);
    }
    Ok(requests)
}

fn typed_groups(args: &Args) -> Result<Vec<cluster_config::Group>> {
    let group = |text: &String| {
        let queues = Some(text.parse().map_err(Error::msg)?);
        Ok(cluster_config::Group {
            name: None,
            queues,
            negate: false,
            settings: Settings::default(),
        })
    };
    args.groups.iter().map(group).collect()
}

fn flags(args: &Args) -> Result<Settings> {
    let command = (!args.command.is_empty()).then(|| List(args.command.clone()).try_into());
    Ok(Settings {
        worker: args.worker,
        command: command.transpose().ok().context("the command after `--` is empty")?,
        environment: args.environment.as_deref().and_then(filled),
        require: args.require.clone(),
        processes: args.processes,
        concurrency: args.concurrency,
        min_concurrency: args.min_concurrency,
        max_concurrency: args.max_concurrency,
        order: args.order,
        start: args.start,
        reliable_fetch: args.reliable_fetch.then_some(true),
        ..Settings::default()
    })
}

fn variables() -> Result<Settings> {
    let count = variable("SIDEKIQ_COUNT").map(|count| count.parse()).transpose();
    Ok(Settings {
        environment: variable("RAILS_ENV"),
        processes: count.map_err(Error::msg).context("SIDEKIQ_COUNT")?,
        ..Settings::default()
    })
}

fn layered(overrides: &Settings, own: Settings, config: &Config) -> Settings {
    // Spreading groups over several servers has to work with REDIS_URL set, too.
    let redis_url = own.redis_url.clone().or_else(|| own.env.0.get("REDIS_URL").cloned());
    let mut written = own.or(&config.settings);
    written.command = written.command.map(|command| CommandLine(config.command(&command)));
    Settings { redis_url, ..overrides.clone().or(&written) }
}

fn name_for(queues: &Option<QueueSpec>, negate: bool, taken: &mut HashSet<String>) -> String {
    let text = queues.as_ref().map_or("capsules".to_owned(), QueueSpec::to_string);
    let text: String = text.split_whitespace().flat_map(str::chars).take(MAX_NAME_CHARS).collect();
    let stem = if negate { format!("not:{text}") } else { text };
    let mut name = stem.clone();
    for number in 2.. {
        if taken.insert(name.clone()) {
            break;
        }
        name = format!("{stem}-{number}");
    }
    name
}

impl Request {
    fn new(name: String, queues: Option<QueueSpec>, negate: bool, settings: Settings) -> Self {
        let kind = match (settings.worker, &settings.command) {
            (Some(Worker::Sidekiq), _) => WorkerKind::Sidekiq,
            (Some(Worker::Builtin), _) => WorkerKind::Builtin,
            (None, Some(_)) => WorkerKind::Command,
            (None, None) if App::of(&settings).is_ruby() => WorkerKind::Sidekiq,
            (None, None) => WorkerKind::Builtin,
        };
        let environment = settings.environment.as_ref().or(settings.env.0.get("RAILS_ENV"));
        let environment = environment.and_then(|name| filled(name));
        let environment = environment.unwrap_or_else(|| "development".to_owned());
        Self { name, queues, negate, kind, environment, settings }
    }

    /// How messages about the group begin.
    pub(super) fn title(&self) -> String {
        format!("group `{}`", self.name)
    }

    pub(super) fn capsules(&self) -> &[cluster_config::Capsule] {
        self.settings.capsule.as_deref().unwrap_or_default()
    }

    /// Whether it takes the catalog's queues wholesale, rather than picking some.
    pub(super) fn is_catch_all(&self) -> bool {
        self.queues.as_ref().is_some_and(|queues| self.negate || queues.is_everything())
    }

    pub(super) fn is_dynamic(&self) -> bool {
        self.settings.dynamic.unwrap_or(self.kind == WorkerKind::Builtin && self.is_catch_all())
    }

    fn check(&self, args: &Args) -> Result<()> {
        let has_capsules = !self.capsules().is_empty();
        ensure!(self.queues.is_some() || has_capsules, "it needs `queues`, as in queues = \"*\"");
        ensure!(
            self.queues.is_none() || self.capsules().iter().all(|one| one.name != "default"),
            "its own `queues` make the capsule `default`; give the other capsule another name"
        );
        let selects = |queues: &QueueSpec| queues.is_selector() || queues.is_everything();
        ensure!(
            !args.queue_selector || self.queues.as_ref().is_none_or(selects),
            "with --queue-selector every group must be a selector or `*`; to select by name, \
             write name=a,b"
        );
        if self.kind == WorkerKind::Sidekiq {
            ensure!(
                !has_capsules,
                "Sidekiq takes its capsules from sidekiq.yml, not from `capsule`"
            );
            ensure!(!self.is_dynamic(), "`dynamic` needs the built-in worker or the Rust library");
        }
        Ok(())
    }
}
