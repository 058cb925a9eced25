//! `clusterctl enqueue`.

use std::env;
use std::io;
use std::time::Duration;

use anyhow::{Context as _, ensure};
use cluster_client::{JobOptions, NewJob};
use cluster_config::units::parse_duration;
use cluster_config::{Catalog, check_queue_name, text};
use cluster_protocol::env::CORRELATION_ID;
use cluster_store::{Connection, SHORT_TIMEOUT, random_hex};
use serde_json::json;
use serde_json::value::RawValue;

use crate::context::Context;
use crate::output;
use crate::servers::Servers;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The job's class, such as the NAME of a [job.NAME]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    class: String,
    /// Its arguments; - reads them from stdin
    #[arg(value_name = "JSON_ARRAY", default_value = "[]", value_parser = arguments)]
    arguments: Box<RawValue>,
    /// [default: the job's queue in the cluster's config, else default]
    #[arg(long, short, value_parser = queue_name)]
    queue: Option<String>,
    /// Run it after this time, in seconds or as in 10m
    #[arg(long = "in", value_name = "SECONDS", value_parser = parse_duration)]
    delay: Option<Duration>,
}

/// Prints the new job's `jid`.
pub(crate) fn run(context: &Context, args: &Args) -> anyhow::Result<()> {
    let choice = context.redis()?;
    let options = JobOptions::of(&args.class, &context.state_dir, context.config())?;
    let queue = args.queue.as_deref().or(options.queue.as_deref()).unwrap_or("default");
    let inherited = env::var(CORRELATION_ID).ok().filter(|id| !id.is_empty());
    let correlation_id = inherited.unwrap_or_else(|| random_hex(16));
    let job = NewJob::new(&args.class, &args.arguments, queue, options.retry, &correlation_id);

    let (jid, delay) = (job.jid(), args.delay.unwrap_or_default());
    if choice.servers.is_empty() {
        job.enqueue(&mut Connection::open(&choice.parse()?, SHORT_TIMEOUT)?, delay)?;
    } else {
        let catalog = Catalog::in_force(&context.state_dir)?.unwrap_or_default();
        let mut servers = Servers::open(choice)?;
        let first = servers.by_server(&[queue.to_owned()], &catalog)?.into_iter().next();
        job.enqueue(first.context("no Redis has this queue")?.connection, delay)?;
    }
    match context.json {
        true => output::json(&json!({ "jid": jid, "queue": queue })),
        false => output::line(&jid),
    }
}

/// Kept as text, so that large numbers stay exact.
fn arguments(given: &str) -> Result<Box<RawValue>, String> {
    let parse = || {
        let json = if given == "-" { text::read_from(io::stdin())? } else { given.into() };
        let json = RawValue::from_string(json).context("this is not JSON")?;
        ensure!(json.get().starts_with('['), "this is not an array");
        Ok(json)
    };
    parse().map_err(|error| format!("{error:#}; write the arguments as in '[1, \"two\"]'"))
}

fn queue_name(name: &str) -> Result<String, String> {
    check_queue_name(name.trim()).map(|()| name.trim().to_owned())
}
