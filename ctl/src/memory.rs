//! `memory`: which job classes leak, in this host's groups.

use cluster_client::ask_parent;
use cluster_protocol::control;
use cluster_protocol::leaks::{self, Estimate, Evidence, Leak};
use cluster_store::SHORT_TIMEOUT;

use crate::context::Context;
use crate::output;

const NO_SAMPLES: &str = "no samples yet; they come from Sidekiq workers that have run jobs, and \
    take the exporter and a memory limit or `find_leaks = true` in [memory]";

pub(crate) fn run(context: &Context) -> anyhow::Result<()> {
    let status = ask_parent(&context.state_dir, |at| control::status(at, SHORT_TIMEOUT));
    let status = status.map_err(|error| context.explain(error))?;
    let mut known = leaks::read(&context.state_dir);
    let groups = status.groups.into_iter().map(|group| group.name);
    let estimates = groups.map(|group| (known.remove(&group).unwrap_or_default(), group));
    if context.json {
        return output::json(&leaks::Estimates::from_iter(
            estimates.map(|(it, group)| (group, it)),
        ));
    }
    let sections = estimates.map(|(estimate, group)| describe(&group, &estimate));
    output::line(&Vec::from_iter(sections).join("\n\n"))
}

fn describe(group: &str, Estimate { evidence, samples, classes }: &Estimate) -> String {
    let finding = match evidence {
        _ if *samples == 0 => NO_SAMPLES.to_owned(),
        Evidence::TooThin => {
            format!("the evidence of {samples} samples is too thin to name a class")
        }
        Evidence::NoGrowth => format!("Ruby's objects show no lasting growth in {samples} samples"),
        Evidence::Found => {
            let row = |Leak { class, bytes_per_run, runs }: &Leak| {
                let each = format!("{:.1} KB", *bytes_per_run as f64 / 1024.0);
                let all = output::megabytes(bytes_per_run.saturating_mul(*runs));
                [class.clone(), each, runs.to_string(), all]
            };
            let heading = ["CLASS", "KEPT A RUN", "RUNS", "KEPT IN ALL"];
            format!("from {samples} samples\n{}", output::table(heading, classes.iter().map(row)))
        }
    };
    format!("group {}: {finding}", output::printable(group))
}
