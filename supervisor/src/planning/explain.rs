//! `--explain`: each group's queues and settings, and where each value came from.

use std::collections::HashSet;
use std::io::{self, Write};
use std::time::Duration;

use cluster_config::{QueueOrder, Selection, Start};
use cluster_protocol::latency::Origin;
use cluster_protocol::scaling::Range;
use cluster_store::RedisUrl;
use humantime::format_duration;

use super::app::App;
use super::known::KnownQueues;
use super::queues::{Assignment, LastWord, is_limited};
use super::requests::Wanted;
use super::source::Source;
use super::{ORIGIN, UncheckedPlan, rules, variable};
use crate::plan::{Group, Policy, WorkerKind};

type Row = (&'static str, String, String);

pub(super) fn explain(unchecked: &UncheckedPlan, out: &mut impl Write) -> io::Result<()> {
    let catalog = &unchecked.known.catalog;
    let sources: Vec<_> =
        unchecked.known.sources.iter().map(|path| path.to_string_lossy()).collect();
    match sources.join(", ") {
        sources if sources.is_empty() => writeln!(out, "Catalog: none")?,
        sources => {
            writeln!(out, "Catalog: {} in {sources}", count(catalog.queues().len(), "queue"))?
        }
    }
    let groups = || unchecked.plan.groups.iter().zip(&unchecked.assignments);
    groups().try_for_each(|(group, assignment)| queues(group, assignment, out))?;
    unserved(unchecked, out)?;
    rules::explain(&unchecked.config, catalog, out)?;
    host_bounds(&unchecked.plan.policy, out)?;
    for (group, assignment) in groups() {
        writeln!(out, "\nSettings of group {}:", group.name)?;
        let rows = settings(group, assignment, unchecked);
        let width = rows.iter().map(|(_, value, _)| value.chars().count()).max().unwrap_or(0);
        let indent = rows.iter().map(|(name, ..)| name.len()).fold(15, usize::max);
        for (name, value, source) in rows {
            writeln!(out, "  {name:indent$} {value:width$}  from {source}")?;
        }
    }
    if groups().any(|(_, assignment)| assignment.request.runs_sidekiq) {
        writeln!(out, "\nAn initializer can change these; `clusterctl status` shows the result.")?;
    }
    Ok(())
}

fn queues(group: &Group, assignment: &Assignment, out: &mut impl Write) -> io::Result<()> {
    let worker = match (group.kind, assignment.request.runs_sidekiq) {
        (_, true) => "Sidekiq worker",
        (WorkerKind::Builtin, _) => "built-in worker",
        _ => "worker",
    };
    let worker = if group.mold.is_some() { format!("forked {worker}") } else { worker.to_owned() };
    let is_strict = assignment.order.value == QueueOrder::Strict;
    let kept = assignment.kept();
    let kept: HashSet<&str> = kept.names().collect();
    writeln!(
        out,
        "\nGroup {}: {} with {}, {}{}",
        group.name,
        match &group.range {
            Some(range) => format!("{} to {}", range.min, count(range.max as usize, &worker)),
            None => count(group.processes as usize, &worker),
        },
        count(group.concurrency as usize, "thread"),
        count(kept.len(), "queue"),
        if is_strict { " in strict order" } else { "" },
    )?;
    for (name, weight) in assignment.weighted().filter(|(name, _)| kept.contains(name)) {
        let weight = (weight > 1 && !is_strict).then(|| format!("weight {weight}"));
        let latency = group.range.as_ref().map(|range| {
            let (target, source) = latency(range, name, assignment);
            format!("latency {target} from {source}")
        });
        match Vec::from_iter(weight.into_iter().chain(latency)).join(", ") {
            notes if notes.is_empty() => writeln!(out, "  {name}")?,
            notes => writeln!(out, "  {name} ({notes})")?,
        }
    }
    if assignment.request.is_dynamic() {
        writeln!(out, "  ... and queues that appear later")?;
    }
    for (capsule, queues) in assignment.request.capsules().iter().zip(&assignment.capsules) {
        writeln!(out, "  capsule {}: {}", capsule.name, Vec::from_iter(queues.names()).join(", "))?;
    }
    for capsule in assignment.app_capsules() {
        let queues = Vec::from_iter(capsule.queues.iter().map(|queue| &*queue.name)).join(", ");
        let threads = capsule.concurrency.map(|n| format!(" ({})", count(n as usize, "thread")));
        writeln!(out, "  capsule {}{}: {queues}", capsule.name, threads.unwrap_or_default())?;
    }
    Ok(())
}

fn latency(range: &Range, queue: &str, assignment: &Assignment) -> (String, Source) {
    let (seconds, origin) = range.targets.of(queue);
    let source = match origin {
        Origin::Queue => Source::Asked("its [[queue]]"),
        Origin::Group => assignment.request.source("--latency", |layer| layer.latency.is_some()),
        Origin::Name => Source::Default("the queue's name"),
        Origin::Urgency => Source::Default("the queue's urgency"),
        Origin::Default => Source::DEFAULT,
    };
    (format_duration(Duration::from_secs_f64(seconds)).to_string(), source)
}

/// The latency is the shortest among the group's queues.
fn range_settings(range: &Range, assignment: &Assignment) -> [Row; 2] {
    let (request, served) = (&assignment.request, assignment.served());
    let by_target = |a: &&str, b: &&str| range.targets.of(a).0.total_cmp(&range.targets.of(b).0);
    let (target, source) =
        latency(range, served.names().min_by(by_target).unwrap_or(""), assignment);
    let patience = format_duration(request.settings.scale_down_after().into()).to_string();
    let stated = request.source("--scale-down-after", |layer| layer.scale_down_after.is_some());
    [("latency", target, source.to_string()), ("scale_down_after", patience, stated.to_string())]
}

fn host_bounds(policy: &Policy, out: &mut impl Write) -> io::Result<()> {
    let processes = policy.max_processes.map(|most| count(most as usize, "worker"));
    let memory = policy.memory_budget.map(|bytes| format!("{} MB", bytes >> 20));
    match Vec::from_iter(processes.into_iter().chain(memory)).join(" and ") {
        bounds if bounds.is_empty() => Ok(()),
        bounds => writeln!(out, "\nAll groups together stay within {bounds}."),
    }
}

fn unserved(unchecked: &UncheckedPlan, out: &mut impl Write) -> io::Result<()> {
    let served: Vec<Selection> = unchecked.assignments.iter().map(Assignment::served).collect();
    let served: HashSet<&str> = served.iter().flat_map(Selection::names).collect();
    let idle: Vec<&str> = unchecked.known.names().filter(|name| !served.contains(name)).collect();
    if !idle.is_empty() {
        writeln!(out, "\nServed by no group: {}", count(idle.len(), "queue"))?;
    } else if !unchecked.known.catalog.is_empty() {
        writeln!(out, "\nEvery queue in the catalog is served.")?;
    }
    idle.iter().try_for_each(|name| writeln!(out, "  {name}"))
}

fn settings(group: &Group, assignment: &Assignment, unchecked: &UncheckedPlan) -> Vec<Row> {
    let Assignment { request, order, threads, .. } = assignment;
    let row = |name, value: &dyn ToString, source: &Source| -> Row {
        (name, value.to_string(), source.to_string())
    };
    let processes = match request.source("--processes", |layer| layer.processes.is_some()) {
        Source::Config if variable("SIDEKIQ_COUNT").is_some() => Source::Asked("SIDEKIQ_COUNT"),
        source => source,
    };
    let range = group.range.as_ref();
    let size = range.map_or(group.processes.to_string(), |it| format!("{}..{}", it.min, it.max));
    let order_name = if order.value == QueueOrder::Strict { "strict" } else { "weighted" };
    let start = if request.settings.start() == Start::Fork { "fork" } else { "spawn" };
    let mut rows = vec![
        row("queues", &assignment.kept().names().count(), &queues_source(assignment, unchecked)),
        row("order", &order_name, &order.source),
        row("concurrency", &threads.value, &threads.source),
        row("processes", &size, &processes),
        row("timeout", &format_duration(request.timeout.value), &request.timeout.source),
        row("environment", &request.environment.value, &request.environment.source),
        row("start", &start, &request.source("--start", |layer| layer.start.is_some())),
        redis(assignment, unchecked),
    ];
    rows.extend(range.into_iter().flat_map(|range| range_settings(range, assignment)));
    if let Some(limit) = request.settings.job_timeout {
        let source = request.source("--job-timeout", |layer| layer.job_timeout.is_some());
        rows.push(row("job timeout", &format_duration(limit.into()), &source));
    }
    if request.runs_sidekiq {
        rows.extend(sidekiq_settings(assignment));
    }
    rows
}

fn sidekiq_settings(assignment: &Assignment) -> Vec<Row> {
    let request = &assignment.request;
    let (settings, app) = (&request.settings, &request.app);
    let is_reliable = settings.reliable_fetch();
    let reliable = request.source("--reliable-fetch", |layer| layer.reliable_fetch.is_some());
    let required = settings.require.as_deref().map(|path| ORIGIN.shorten(path).display());
    let required = match (required, &app.file.require) {
        (None, Some(written)) => (written.clone(), request.app_file()),
        (given, _) => (
            given.map_or(".".to_owned(), |path| path.to_string()),
            request.source("-r", |layer| layer.require.is_some()),
        ),
    };
    let file = (!app.path.as_os_str().is_empty()).then(|| {
        (request.app_file().to_string(), request.source("-C", |l| l.sidekiq_config.is_some()))
    });
    let tag = request.tag.clone().map(|tag| (tag, Source::Asked("-g")));
    let capsules = settings.capsules.as_ref().map(|names| (names.join(", "), Source::Config));
    [
        ("reliable_fetch", Some((is_reliable.to_string(), reliable))),
        ("require", Some(required)),
        ("sidekiq_config", file),
        ("tag", tag.or(app.file.tag.clone().map(|tag| (tag, request.app_file())))),
        ("capsules", capsules),
    ]
    .into_iter()
    .filter_map(|(name, set)| set.map(|(value, source)| (name, value, source.to_string())))
    .collect()
}

fn queues_source(assignment: &Assignment, unchecked: &UncheckedPlan) -> Source {
    let request = &assignment.request;
    match (&request.queues, assignment.last_word) {
        (Wanted::Listed(_), _) => Source::Asked("-q"),
        (Wanted::Sidekiqs, _) if !request.app.may_list_queues() => Source::SIDEKIQS_DEFAULT,
        (Wanted::Sidekiqs, _) | (_, LastWord::File) => request.app_file(),
        _ if unchecked.known.is_left_to_redis(request) => Source::Asked("the queues in Redis"),
        _ if request.is_catch_all() => Source::Asked("the catalog"),
        _ => Source::Asked("the group"),
    }
}

fn redis(assignment: &Assignment, unchecked: &UncheckedPlan) -> Row {
    let (url, servers) = (&assignment.request.settings.redis_url, &unchecked.servers);
    let parsed = url.as_ref().and_then(|url| url.parse::<RedisUrl>().ok());
    let (value, source) = match parsed {
        None => ("not set".to_owned(), "the worker's own settings".to_owned()),
        Some(parsed) if *url == servers.main => {
            (parsed.to_string(), servers.main_source.to_owned())
        }
        Some(parsed) => (parsed.to_string(), Source::Config.to_string()),
    };
    ("redis_url", value, source)
}

/// What a worker would warn of once it has booted, as far as the app's files show it.
pub(super) fn warnings(assignment: &Assignment, known: &KnownQueues) -> Vec<String> {
    let request = &assignment.request;
    if !request.runs_sidekiq {
        return Vec::new();
    }
    let app = App::of(&request.settings);
    let capsules = assignment.app_capsules().filter_map(|capsule| capsule.concurrency);
    let own = (!assignment.kept().is_empty()).then_some(assignment.threads.value);
    let threads = capsules.chain(own).fold(0, u32::saturating_add);
    let pool = app.database_pool(&request.environment.value, &request.variables());
    let pool = pool.filter(|pool| *pool < threads).map(|pool| {
        format!(
            "{threads} threads share Active Record's pool of {pool} connections, so jobs can time \
             out waiting; raise `pool` in config/database.yml, or lower the concurrency"
        )
    });
    let is_enforced = app.locked_version("sidekiq-limit_fetch").is_some()
        || request.settings.reliable_fetch() && known.catalog.queues().iter().any(is_limited);
    let limits = request.app.file.limit_keys.iter().filter(|_| !is_enforced).map(|key| {
        format!(
            "nothing enforces :{key}: in {} without sidekiq-limit_fetch; set them in a [[queue]] \
             of cluster.toml and add --reliable-fetch",
            request.app_file()
        )
    });
    pool.into_iter().chain(limits).map(|note| format!("{}: {note}", request.title())).collect()
}

pub(super) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
