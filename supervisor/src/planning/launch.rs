//! How each group's workers and molds are started.

use std::collections::{BTreeMap, BTreeSet};
use std::thread::available_parallelism;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cluster_config::{Catalog, Config, Order, Processes, Settings, Signal, Start};
use cluster_protocol::env;
use nix::sys::signal::SIGTSTP;

use super::app::App;
use super::queues::Assignment;
use super::requests::Request;
use super::{ORIGIN, path_text, redis, variable, watchdog};
use crate::plan::{Group, Mold, Ready, WorkerKind};

type Variables = BTreeMap<String, String>;

const DEFAULT_MAX_CONCURRENCY: u32 = 50;
const DEFAULT_BOOT_TIMEOUT: Duration = Duration::from_secs(5 * 60);
const INTERVALS_TO_HANG: u32 = 12;
const MIN_DEFAULT_HANG_TIMEOUT: Duration = Duration::from_secs(5);

/// Linux refuses an argument or a variable of this many bytes.
const MAX_WORD_BYTES: usize = 128 << 10;

const FEATURE_CATEGORIES: &str = "CLUSTER_FEATURE_CATEGORIES";

/// What a group's workers have in common with any that could share their mold.
#[derive(PartialEq)]
struct Base {
    /// For a plain command, its placeholders are still in it.
    program: Vec<String>,
    /// Sidekiq's `-e` and `-t`; `None` for a plain command, which gets no flags.
    flags: Option<[String; 2]>,
    /// Sidekiq's `-r`.
    require: Option<String>,
    env: Variables,
}

pub(super) fn groups(
    assignments: &[Assignment],
    config: &Config,
    catalog: &Catalog,
    timeout: Duration,
    interval: Duration,
) -> Result<Vec<Group>> {
    let mut groups = Vec::new();
    let mut forked: Vec<(Base, Vec<usize>)> = Vec::new();
    for (index, assignment) in assignments.iter().enumerate() {
        let request = &assignment.request;
        let base = Base::new(request, config, timeout).with_context(|| request.title())?;
        let group = group(assignment, &base, catalog, timeout, interval);
        groups.push(group.and_then(fits_exec).with_context(|| request.title())?);
        if request.settings.start == Some(Start::Fork) {
            match forked.iter_mut().find(|(shared, _)| *shared == base) {
                Some((_, members)) => members.push(index),
                None => forked.push((base, vec![index])),
            }
        }
    }
    for (base, members) in forked {
        let mold = base.mold(&members.iter().map(|&at| &groups[at]).collect::<Vec<_>>(), catalog);
        members.into_iter().for_each(|at| groups[at].mold = Some(mold.clone()));
    }
    Ok(groups)
}

fn group(
    assignment: &Assignment,
    base: &Base,
    catalog: &Catalog,
    timeout: Duration,
    interval: Duration,
) -> Result<Group> {
    let Request { name, kind, settings, .. } = &assignment.request;
    let is_plain = *kind == WorkerKind::Command;
    let queues: Vec<String> = assignment.queues.names().map(str::to_owned).collect();
    let concurrency = threads(assignment.queues.mentions(), settings);
    let mut env = base.env.clone();
    env.extend(own_variables(assignment, catalog)?);
    env.extend(sizing(concurrency, assignment.served().names(), catalog));
    let boot_timeout = settings.boot_timeout.map_or(DEFAULT_BOOT_TIMEOUT, Duration::from);
    ensure!(!boot_timeout.is_zero(), "`boot_timeout` must be above 0");
    let patience = (interval * INTERVALS_TO_HANG).max(MIN_DEFAULT_HANG_TIMEOUT);
    let quiet_signal = settings.quiet_signal.map(|Signal(signal)| signal);
    Ok(Group {
        name: name.clone(),
        kind: *kind,
        processes: processes(settings),
        concurrency,
        command: base.command(concurrency, &queues, Some(queue_flags(assignment, catalog))),
        queues,
        env,
        mold: None,
        ready: match settings.ready {
            Some(cluster_config::Ready::Started) => Ready::Started,
            None if is_plain && settings.start != Some(Start::Fork) => Ready::Started,
            Some(cluster_config::Ready::Notify) | None => Ready::Notify,
        },
        quiet_signal: quiet_signal.or((!is_plain).then_some(SIGTSTP)).map(|signal| signal as i32),
        boot_timeout,
        hang_timeout: Some(settings.hang_timeout.map_or(patience, Duration::from))
            .filter(|timeout| !timeout.is_zero()),
        timeout,
        drain_timeout: settings.drain_timeout.map(Duration::from),
        watchdog: watchdog::describe(settings)?,
    })
}

/// One thread for each queue and one to spare, within the limits; the ceiling wins.
fn threads(queues: u32, settings: &Settings) -> u32 {
    let ceiling = match settings.max_concurrency.unwrap_or(DEFAULT_MAX_CONCURRENCY) {
        0 => u32::MAX,
        ceiling => ceiling,
    };
    let wanted = queues.saturating_add(1).max(settings.min_concurrency.unwrap_or(0));
    settings.concurrency.filter(|fixed| *fixed > 0).unwrap_or(wanted.min(ceiling))
}

fn processes(settings: &Settings) -> u32 {
    match settings.processes {
        None => 1,
        Some(Processes::Count(count)) => count.get(),
        // The standard library honours the affinity mask and the quotas of cgroups v1 and v2.
        Some(Processes::PerCpu(share)) => {
            (available_parallelism().map_or(1, usize::from) as f64 * share).max(1.0) as u32
        }
    }
}

/// Sidekiq's `-g` and its `-q`s.
fn queue_flags(assignment: &Assignment, catalog: &Catalog) -> (String, Vec<String>) {
    let (labels, flags): (Vec<String>, Vec<String>) = (assignment.queues.weights(catalog))
        .map(|(name, weight)| match (assignment.order, weight) {
            (Order::Strict, _) => (name.to_owned(), format!("-q{name}")),
            (Order::Weighted, 1) => (name.to_owned(), format!("-q{name},1")),
            (Order::Weighted, _) => (format!("{name} ({weight})"), format!("-q{name},{weight}")),
        })
        .unzip();
    let tag = format!("-gqueues:{}", labels.join(","));
    match labels.first() {
        Some(first) if tag.len() >= MAX_WORD_BYTES => {
            (format!("-gqueues:{first} and {} more", labels.len() - 1), flags)
        }
        _ => (tag, flags),
    }
}

fn own_variables(assignment: &Assignment, catalog: &Catalog) -> Result<Variables> {
    let request = &assignment.request;
    let weights = assignment.queues.weights(catalog).map(|(_, weight)| weight.to_string());
    let weights: Vec<String> = weights.filter(|_| assignment.order == Order::Weighted).collect();
    let mut env = Variables::from([(env::GROUP.to_owned(), request.name.clone())]);
    // The other kinds have their weights in their flags.
    if request.kind == WorkerKind::Command {
        env.insert(env::WEIGHTS.to_owned(), weights.join(","));
    }
    if request.is_dynamic() {
        let negated = request.queues.iter().filter(|_| request.negate);
        let except: Vec<_> = negated.chain(&request.settings.exclude).collect();
        env.insert(env::DYNAMIC_EXCEPT.to_owned(), serde_json::to_string(&except)?);
    }
    if !request.capsules().is_empty() {
        env.insert(env::CAPSULES.to_owned(), serde_json::to_string(request.capsules())?);
    }
    Ok(env)
}

/// What an app reads while it boots, to size its pools and to load only what its queues need.
fn sizing<'a>(threads: u32, queues: impl Iterator<Item = &'a str>, catalog: &Catalog) -> Variables {
    let categories: BTreeSet<&str> =
        queues.filter_map(|name| catalog.get(name)?.feature_category.as_deref()).collect();
    Variables::from([
        (env::CONCURRENCY.to_owned(), threads.to_string()),
        (FEATURE_CATEGORIES.to_owned(), Vec::from_iter(categories).join(",")),
    ])
}

fn fits_exec(group: Group) -> Result<Group> {
    ensure!(
        group.command.iter().all(|word| word.len() < MAX_WORD_BYTES),
        "an argument is longer than the 128 KiB that Linux allows; instead of {{queues}}, read \
         the file that CLUSTER_QUEUES_FILE names"
    );
    for (name, value) in &group.env {
        let fits = fits_variable(name, value);
        ensure!(fits, "{name} is longer than the 128 KiB that Linux allows; split the group");
    }
    Ok(group)
}

fn fits_variable(name: &str, value: &str) -> bool {
    name.len() + "=".len() + value.len() < MAX_WORD_BYTES
}

impl Base {
    fn new(request: &Request, config: &Config, timeout: Duration) -> Result<Self> {
        let Request { kind, settings, environment, .. } = request;
        let mut env = settings.env.0.clone();
        let mut set = |name: &str, value: &str| env.insert(name.to_owned(), value.to_owned());
        set("ENABLE_SIDEKIQ_CLUSTER", "1");
        set("RAILS_ENV", environment);
        if let Some(url) = &settings.redis_url {
            set(env::REDIS_URL, url);
            if variable(redis::PROVIDER).is_some() {
                set(redis::PROVIDER, env::REDIS_URL);
            }
        }
        let seconds = timeout.as_secs_f64().ceil();
        let flags = (*kind != WorkerKind::Command)
            .then(|| [format!("-e{environment}"), format!("-t{seconds}")]);
        let (stock, require) = match kind {
            WorkerKind::Command => (Vec::new(), None),
            WorkerKind::Builtin => (builtin(config, &mut env)?, None),
            WorkerKind::Sidekiq => {
                let require = format!("-r{}", App::of(settings).require_argument()?);
                (sidekiq(settings, &mut env)?, Some(require))
            }
        };
        let program = settings.command.as_ref().map_or(stock, |command| command.0.clone());
        Ok(Self { program, flags, require, env })
    }

    /// The flags stand in the order in which sidekiq-cluster gives them.
    fn command(
        &self,
        threads: u32,
        queues: &[String],
        queue_flags: Option<(String, Vec<String>)>,
    ) -> Vec<String> {
        let (list, count) = (queues.join(","), threads.to_string());
        let fill = |word: &String| word.replace("{concurrency}", &count).replace("{queues}", &list);
        let mut command: Vec<String> = self.program.iter().map(fill).collect();
        if let Some(flags) = self.flags.clone() {
            let (tag, queues) = queue_flags.unzip();
            command.push(format!("-c{threads}"));
            command.extend(flags.into_iter().chain(tag).chain(self.require.clone()));
            command.extend(queues.into_iter().flatten());
        }
        command
    }

    /// Sized for the largest of `members`, since Sidekiq 6 and Rails size their pools at boot.
    fn mold(self, members: &[&Group], catalog: &Catalog) -> Mold {
        let threads = members.iter().map(|group| group.concurrency).max().unwrap_or(1);
        let queues = members.iter().flat_map(|group| &group.queues).map(String::as_str);
        let first = members.first().map_or(&[][..], |group| &group.queues);
        let command = self.command(threads, first, None);
        Mold {
            command: command.iter().map(|word| word.replace("{worker_id}", "0")).collect(),
            env: self.env.into_iter().chain(sizing(threads, queues, catalog)).collect(),
        }
    }
}

/// The words that start the built-in worker. Its jobs are added to `env`, so that a replacement
/// runs what was planned whatever has become of the file; only with too many does it read that.
fn builtin(config: &Config, env: &mut Variables) -> Result<Vec<String>> {
    let jobs = serde_json::to_string(&config.located_jobs())?;
    if fits_variable(env::JOBS, &jobs) {
        env.insert(env::JOBS.to_owned(), jobs);
    }
    Ok(vec![path_text(&ORIGIN.sibling("cluster-worker"))?])
}

/// The words that start Sidekiq. What Bundler and the Ruby launcher need is added to `env`.
fn sidekiq(settings: &Settings, env: &mut Variables) -> Result<Vec<String>> {
    if settings.reliable_fetch == Some(true) {
        env.insert("CLUSTER_RELIABLE_FETCH".to_owned(), "1".to_owned());
    }
    if let Some(groups) = &settings.bundler_groups {
        env.insert("CLUSTER_BUNDLER_GROUPS".to_owned(), groups.join(","));
    }
    if let Some(files) = &settings.require_files {
        env.insert("CLUSTER_REQUIRE".to_owned(), serde_json::to_string(files)?);
    }
    if !env.contains_key("BUNDLE_GEMFILE") && variable("BUNDLE_GEMFILE").is_none() {
        let Some(gemfile) = App::of(settings).gemfile() else {
            return Ok(vec!["sidekiq".to_owned()]);
        };
        if gemfile.parent() != Some(&ORIGIN.directory) {
            env.insert("BUNDLE_GEMFILE".to_owned(), path_text(&gemfile)?);
        }
    }
    Ok(["bundle", "exec", "sidekiq"].map(str::to_owned).into())
}
