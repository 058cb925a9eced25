//! Which queues exist, and which of them each group serves.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Error, Result, bail, ensure};
use cluster_config::{Catalog, Config, Order, Queue, QueueSpec, Selection, check_queue_name};
use cluster_store::RedisUrl;

use super::app::App;
use super::requests::Request;
use super::{ORIGIN, Servers};
use crate::args::Args;
use crate::plan::WorkerKind;

const HOW_TO_WRITE_A_CATALOG: &str = "\
Describe your queues in cluster.toml:

  [[queue]]
  name = \"mailers\"
  urgency = \"high\"

or pass --catalog FILE, which `clusterctl catalog -r APP` writes for a Ruby app.";

pub(super) struct Known {
    pub(super) catalog: Catalog,
    /// The files that it came from; none if there is no catalog.
    pub(super) sources: Vec<PathBuf>,
    /// What stands in for a missing catalog, by Redis URL.
    discovered: HashMap<Option<String>, Catalog>,
    /// The private Redis had to be asked, and was not running.
    pub(super) provisional: bool,
}

/// A group and its queues.
pub(super) struct Assignment {
    pub(super) request: Request,
    pub(super) queues: Selection,
    pub(super) order: Order,
    /// The queues of each of its capsules.
    pub(super) capsules: Vec<Selection>,
    /// What `--negate` took away.
    negated: Selection,
}

impl Known {
    pub(super) fn load(
        args: &Args,
        config: &Config,
        requests: &[Request],
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let mut sources: Vec<PathBuf> = match args.catalog.is_empty() {
            true => config.catalogs.iter().map(|file| config.resolve(file)).collect(),
            false => args.catalog.iter().map(|file| ORIGIN.resolve(file)).collect(),
        };
        let mut catalog = Catalog::from_yaml_files(&sources)?;
        catalog.extend(config.queues.iter().cloned());
        sources.extend(config.path.clone().filter(|_| !config.queues.is_empty()));
        let names_an_app = |request: &&Request| request.settings.require.is_some();
        if sources.is_empty()
            && let Some(request) = requests.iter().find(names_an_app).or(requests.first())
        {
            (catalog, sources) =
                App::of(&request.settings).catalog(&request.environment, warnings)?;
        }
        Ok(Self { catalog, sources, discovered: HashMap::new(), provisional: false })
    }

    /// The queues that `*` stands for in this group.
    fn all(
        &mut self,
        request: &Request,
        servers: &Servers,
        warnings: &mut Vec<String>,
    ) -> &Catalog {
        if !self.sources.is_empty() || !request.is_catch_all() {
            return &self.catalog;
        }
        let sidekiqs = (request.kind == WorkerKind::Sidekiq).then(|| RedisUrl::DEFAULT.to_owned());
        let url = request.settings.redis_url.clone().or(sidekiqs);
        self.discovered.entry(url).or_insert_with_key(|url| {
            let mut names = vec!["default".to_owned()];
            match url.as_deref().map(cluster_store::known_queues) {
                None => {}
                Some(Ok(found)) => names.extend(found),
                Some(Err(_)) if *url == servers.private => self.provisional = true,
                Some(Err(error)) => warnings.push(format!(
                    "only the queue `default` is known: there is no catalog, and {error}"
                )),
            }
            let usable = |name: &String| {
                check_queue_name(name).map_err(|fault| warnings.push(fault)).is_ok()
            };
            names.into_iter().filter(usable).map(Queue::named).collect()
        })
    }

    fn need_catalog(&self, spec: &QueueSpec) -> Result<()> {
        ensure!(
            !spec.is_selector() || !self.sources.is_empty(),
            "a selector needs a catalog of queues, and none was found. {HOW_TO_WRITE_A_CATALOG}"
        );
        Ok(())
    }
}

pub(super) fn assign(
    requests: Vec<Request>,
    known: &mut Known,
    servers: &Servers,
    warnings: &mut Vec<String>,
) -> Result<Vec<Assignment>> {
    let mut assignments = Vec::new();
    for request in requests {
        let title = request.title();
        assignments.push(Assignment::new(request, known, servers, warnings).context(title)?);
    }
    let overlaps = assignments.iter().filter_map(|one| one.overlap(&assignments));
    warnings.extend(overlaps);
    warnings.extend(assignments.iter().filter_map(|one| one.ignored_limits(&known.catalog)));
    Ok(assignments)
}

impl Assignment {
    fn new(
        request: Request,
        known: &mut Known,
        servers: &Servers,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let (spec, exclude) = (request.queues.as_ref(), request.settings.exclude.as_ref());
        spec.into_iter().chain(exclude).try_for_each(|spec| known.need_catalog(spec))?;
        let capsules = capsule_queues(&request, known)?;
        let catalog = known.all(&request, servers, warnings);
        let select = |spec: Option<&QueueSpec>| spec.map(|s| s.select(catalog)).unwrap_or_default();
        let (queues, negated) = match select(spec) {
            own if request.negate && spec.is_some() => (own.negated(catalog), own),
            own => (own, Selection::default()),
        };
        let queues = queues.without(&select(exclude));
        let order = queues.order(request.settings.order, catalog).map_err(Error::msg)?;
        let doubts = spec.into_iter().chain(exclude).flat_map(|spec| spec.doubts(catalog));
        let doubts: Vec<String> = doubts.collect();

        // With no catalog, a negated group may yet find its queues in Redis.
        let may_grow = known.provisional || (known.sources.is_empty() && request.is_dynamic());
        if let Some(spec) = spec.filter(|_| queues.is_empty())
            && (spec.is_everything() || !may_grow)
        {
            bail!(nothing_matches(spec, request.negate, &doubts));
        }
        let queues = queues.without(&reserved(&request, &capsules));
        warnings.extend(doubts.iter().map(|doubt| format!("{}: {doubt}", request.title())));
        Ok(Self { request, queues, order, capsules, negated })
    }

    /// Its own queues and those of its capsules.
    pub(super) fn served(&self) -> Selection {
        self.queues.names().chain(self.capsules.iter().flat_map(Selection::names)).collect()
    }

    /// Negation applies to each group alone, so two negated groups serve each other's queues.
    fn overlap(&self, all: &[Self]) -> Option<String> {
        all.iter().filter(|_| !self.negated.is_empty()).find_map(|other| {
            let safe = self.negated.clone().without(&other.served());
            let served = self.negated.clone().without(&safe);
            (!served.is_empty() && other.request.name != self.request.name).then(|| {
                format!(
                    "{} leaves out {}, still served by {}; to leave queues out everywhere, \
                     negate them in one group, as in --negate a,b",
                    self.request.title(),
                    a_few(served.names()),
                    other.request.title(),
                )
            })
        })
    }

    fn ignored_limits(&self, catalog: &Catalog) -> Option<String> {
        let request = &self.request;
        if request.kind != WorkerKind::Sidekiq || request.settings.reliable_fetch == Some(true) {
            return None;
        }
        let is_limited = |queue: &Queue| {
            queue.limit.or(queue.process_limit).is_some() || queue.blocks_except().is_some()
        };
        let limited = self.queues.names().filter(|name| catalog.get(name).is_some_and(is_limited));
        let limited = Some(a_few(limited)).filter(|names| !names.is_empty())?;
        let title = request.title();
        Some(format!("{title}: Sidekiq obeys the limits of {limited} only with --reliable-fetch"))
    }
}

fn capsule_queues(request: &Request, known: &Known) -> Result<Vec<Selection>> {
    let select = |capsule: &cluster_config::Capsule| {
        known.need_catalog(&capsule.queues)?;
        let queues = capsule.queues.select(&known.catalog);
        let doubts = || capsule.queues.doubts(&known.catalog);
        ensure!(!queues.is_empty(), nothing_matches(&capsule.queues, false, &doubts()));
        queues.order(capsule.order, &known.catalog).map_err(Error::msg)?;
        Ok(queues)
    };
    let capsules = request.capsules().iter();
    capsules.map(|one| select(one).with_context(|| format!("capsule `{}`", one.name))).collect()
}

/// What a catch-all leaves to its capsules, since one may be there to keep a queue to one thread.
fn reserved(request: &Request, queues: &[Selection]) -> Selection {
    let capsules = request.capsules().iter().zip(queues).filter(|_| request.is_catch_all());
    let on_same_redis = capsules.filter(|(capsule, _)| capsule.redis_url.is_none());
    on_same_redis.flat_map(|(_, queues)| queues.names()).collect()
}

fn nothing_matches(spec: &QueueSpec, negated: bool, doubts: &[String]) -> String {
    let fault = match negated {
        true => format!("negating `{spec:.200}` leaves no queue"),
        false => format!("`{spec:.200}` matches no queue"),
    };
    [&[fault], doubts].concat().join("; ")
}

fn a_few<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let shown: Vec<String> = names.by_ref().take(3).map(|name| format!("`{name}`")).collect();
    match names.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
