//! `--dryrun`, `--list-queues`, `--explain` and `--check`: a plan shown instead of run.

use std::collections::HashSet;
use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result, ensure};
use cluster_config::{Catalog, Order, Selection};

use super::queues::Assignment;
use super::{Draft, verify};
use crate::args::Args;
use crate::plan::{Group, Plan, WorkerKind};

/// Prints what the arguments ask to see. Returns false if they ask for a real start.
pub(crate) fn inspect(args: &Args) -> Result<bool> {
    if !(args.dryrun || args.list_queues || args.explain || args.check) {
        return Ok(false);
    }
    let draft = Draft::new(args)?;
    let provisional = "the private Redis is not running, so the queues in it are not counted";
    let provisional = draft.plan.provisional.then_some(provisional);
    for warning in draft.plan.warnings.iter().map(String::as_str).chain(provisional) {
        let _ = writeln!(io::stderr(), "cluster: warning: {warning}");
    }
    if args.check {
        verify::programs(&draft)?;
        verify::paths(&draft)?;
        let broken_jobs = verify::jobs(&draft);
        ensure!(broken_jobs.is_empty(), broken_jobs.join("\n"));
    }
    match show(args, &draft, &mut BufWriter::new(io::stdout().lock())) {
        // The reader has seen enough, as `head` does.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(true),
        outcome => outcome.map(|()| true).context("cannot write to stdout"),
    }
}

fn show(args: &Args, draft: &Draft, out: &mut impl Write) -> io::Result<()> {
    if args.explain {
        explain(draft, out)?;
    }
    if args.dryrun {
        commands(&draft.plan, out)?;
    }
    if args.list_queues {
        for served in draft.assignments.iter().map(Assignment::served) {
            let mut names: Vec<&str> = served.names().collect();
            names.sort_unstable();
            names.iter().try_for_each(|name| writeln!(out, "{name}"))?;
        }
    }
    if !(args.explain || args.dryrun || args.list_queues) {
        let groups = &draft.plan.groups;
        let workers = count(groups.iter().map(|group| group.processes as usize).sum(), "worker");
        writeln!(out, "ok: {workers} in {}", count(groups.len(), "group"))?;
    }
    out.flush()
}

fn commands(plan: &Plan, out: &mut impl Write) -> io::Result<()> {
    let workers = plan.groups.iter().flat_map(|group| (0..group.processes).map(move |_| group));
    for (worker_id, group) in (0..).zip(workers) {
        let words: Vec<String> = group.command_for(worker_id).iter().map(|w| quoted(w)).collect();
        writeln!(out, "{}", words.join(" "))?;
    }
    Ok(())
}

/// A word as a shell would need it, on one line.
fn quoted(word: &str) -> String {
    let is_plain =
        |character: char| character.is_alphanumeric() || "-_.,:/@+=%".contains(character);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''").replace('\n', r"'$'\n''"))
}

fn explain(draft: &Draft, out: &mut impl Write) -> io::Result<()> {
    let catalog = &draft.known.catalog;
    let sources: Vec<_> = draft.known.sources.iter().map(|path| path.to_string_lossy()).collect();
    match sources.join(", ") {
        sources if sources.is_empty() => writeln!(out, "Catalog: none")?,
        sources => {
            writeln!(out, "Catalog: {} in {sources}", count(catalog.queues().len(), "queue"))?
        }
    }
    for (group, assignment) in draft.plan.groups.iter().zip(&draft.assignments) {
        explain_group(group, assignment, catalog, out)?;
    }
    let served: Vec<Selection> = draft.assignments.iter().map(Assignment::served).collect();
    let served: HashSet<&str> = served.iter().flat_map(Selection::names).collect();
    let idle: Vec<_> = catalog.queues().iter().filter(|q| !served.contains(&*q.name)).collect();
    if !idle.is_empty() {
        writeln!(out, "\nServed by no group: {}", count(idle.len(), "queue"))?;
    } else if !catalog.is_empty() {
        writeln!(out, "\nEvery queue in the catalog is served.")?;
    }
    idle.iter().try_for_each(|queue| writeln!(out, "  {}", queue.name))
}

fn explain_group(
    group: &Group,
    assignment: &Assignment,
    catalog: &Catalog,
    out: &mut impl Write,
) -> io::Result<()> {
    let worker = match (group.kind, &group.mold) {
        (WorkerKind::Sidekiq, None) => "Sidekiq worker",
        (WorkerKind::Sidekiq, Some(_)) => "forked Sidekiq worker",
        (WorkerKind::Builtin, None) => "built-in worker",
        (WorkerKind::Builtin, Some(_)) => "forked built-in worker",
        (WorkerKind::Command, None) => "worker",
        (WorkerKind::Command, Some(_)) => "forked worker",
    };
    let is_strict = assignment.order == Order::Strict;
    writeln!(
        out,
        "\nGroup {}: {} with {}, {}{}",
        group.name,
        count(group.processes as usize, worker),
        count(group.concurrency as usize, "thread"),
        count(group.queues.len(), "queue"),
        if is_strict { " in strict order" } else { "" },
    )?;
    for (name, weight) in assignment.queues.weights(catalog) {
        match weight {
            2.. if !is_strict => writeln!(out, "  {name} (weight {weight})")?,
            _ => writeln!(out, "  {name}")?,
        }
    }
    if assignment.request.is_dynamic() {
        writeln!(out, "  ... and queues that appear later")?;
    }
    for (capsule, queues) in assignment.request.capsules().iter().zip(&assignment.capsules) {
        writeln!(out, "  capsule {}: {}", capsule.name, Vec::from_iter(queues.names()).join(", "))?;
    }
    Ok(())
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
