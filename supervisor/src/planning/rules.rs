//! Warns of rules that will not do what they seem to, and shows them for `--explain`.

use std::collections::BTreeSet;
use std::io::{self, Write};

use cluster_config::{Catalog, Config};

use super::queues::Assignment;

pub(super) fn warnings(config: &Config, catalog: &Catalog, groups: &[Assignment]) -> Vec<String> {
    if catalog.rules.is_empty() && config.routes.is_empty() {
        return Vec::new();
    }
    let (stock, claiming): (Vec<_>, Vec<_>) =
        groups.iter().partition(|group| group.request.has_stock_fetch());
    let mut warnings = Vec::from_iter(stock.iter().map(|group| {
        format!(
            "{}: stock Sidekiq ignores rates, routes and the limits of classes; add \
             --reliable-fetch",
            group.request.title()
        )
    }));
    let classes = catalog.classes();
    warnings.extend(config.misspelled_classes(&classes).into_iter().map(|(class, meant)| {
        format!("a rule names `{class}`, which is not in the catalog; did you mean `{meant}`?")
    }));
    let used = BTreeSet::from_iter(config.routed(&classes).into_values());
    for (place, route) in config.routes.iter().enumerate() {
        let (jobs, queue) = (&route.jobs, &route.queue);
        let serves = |group: &&Assignment| {
            group.request.is_dynamic() || group.served().names().any(|name| name == queue)
        };
        let servers = Vec::from_iter(groups.iter().filter(serves).map(redis_of));
        let fault = if route.jobs.select(&classes).is_empty() {
            "matches no class of the catalog; `clusterctl catalog` writes one from the app".into()
        } else if !used.contains(&place) {
            "never applies, as earlier routes match all its classes".into()
        } else if servers.is_empty() {
            format!("leads to `{queue}`, which no group here serves")
        } else if claiming.iter().any(|group| !servers.contains(&redis_of(group))) {
            format!("stays within each Redis, and on one of them no group here serves `{queue}`")
        } else {
            continue;
        };
        warnings.push(format!("the route of `{jobs}` {fault}"));
    }
    warnings
}

fn redis_of(group: &Assignment) -> Option<&str> {
    group.request.settings.redis_url.as_deref()
}

pub(super) fn explain(config: &Config, catalog: &Catalog, out: &mut impl Write) -> io::Result<()> {
    let mut lines = Vec::new();
    for (class, job) in &config.jobs {
        lines.extend(job.limit.map(|limit| format!("class {class}: limit {limit}")));
        lines.extend(job.rate.map(|rate| format!("class {class}: rate {rate}")));
    }
    for queue in catalog.queues() {
        lines.extend(queue.rate.map(|rate| format!("queue {}: rate {rate}", queue.name)));
    }
    section("Limits of classes, and rates", &lines, out)?;
    if config.routes.is_empty() {
        return Ok(());
    }

    let classes = catalog.classes();
    let routed = config.routed(&classes);
    let moved = routed.iter().map(|(class, place)| {
        let route = &config.routes[*place];
        format!("{class} goes to {} (jobs = {:?})", route.queue, route.jobs.to_string())
    });
    let staying = classes.iter().flat_map(|entry| {
        let unrouted = entry.worker_name.iter().filter(|it| !routed.contains_key(it.as_str()));
        unrouted.map(move |class| format!("{class} stays on {}", entry.name))
    });
    section("Routes", &Vec::from_iter(moved.chain(staying)), out)
}

fn section(title: &str, lines: &[String], out: &mut impl Write) -> io::Result<()> {
    if !lines.is_empty() {
        writeln!(out, "\n{title}:")?;
    }
    lines.iter().try_for_each(|line| writeln!(out, "  {line}"))
}
