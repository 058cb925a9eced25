//! This host's cluster, through its control socket; and the processes of all hosts, through Redis.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use cluster_access::Permission::{QuietWorker, ReadWorker, RestartWorker, ScaleWorker, StopWorker};
use cluster_protocol::control::{self, Request};
use cluster_store::inspect::{self, Signal};
use hyper::StatusCode;
use schemars::{JsonSchema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::route::{Answer, On, Route, Shape};
use super::{Call, Nothing};
use crate::http::{Refusal, Response, Result, json};
use crate::live::{Cluster, STATUS_TIMEOUT, Subject};

/// An order that takes longer goes on after the answer, which proxies would not wait for.
const ORDER_TIME: Duration = Duration::from_secs(25);
/// A stop is complete only when this server has gone too.
const STOP_TIME: Duration = Duration::from_millis(200);
const MAX_QUEUES_SHOWN: usize = 20;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "GET /workers",
            "List this host's groups and workers",
            (ReadWorker, On::Instance),
            list_workers,
        ),
        Route::new(
            "POST /workers/restart",
            "Replace this host's workers without a gap",
            (RestartWorker, On::Instance),
            restart_workers,
        ),
        Route::new(
            "POST /workers/quiet",
            "Let this host's workers fetch no more",
            (QuietWorker, On::Instance),
            quiet_workers,
        ),
        Route::new(
            "POST /workers/stop",
            "Stop this host's cluster",
            (StopWorker, On::Instance),
            stop_workers,
        ),
        Route::new(
            "PATCH /groups/{group}",
            "Change a group's number of workers",
            (ScaleWorker, On::Instance),
            scale_group,
        ),
        Route::new(
            "GET /processes",
            "List the processes of all hosts",
            (ReadWorker, On::Instance),
            list_processes,
        ),
        Route::new(
            "POST /processes/{identity}/quiet",
            "Let a process fetch no more",
            (QuietWorker, On::Instance),
            quiet_process,
        ),
        Route::new(
            "POST /processes/{identity}/stop",
            "Stop a process",
            (StopWorker, On::Instance),
            stop_process,
        ),
    ]
}

fn list_workers(call: &Call<'_>, _: Nothing) -> Result<Cluster> {
    match control::status(&call.node.state_dir, STATUS_TIMEOUT) {
        Ok(status) => Ok(Cluster::from(&status).seen_by(&call.viewer)),
        Err(control::Error::NotRunning(_)) => Ok(Cluster::default()),
        Err(error) => Err(Refusal::unavailable(error)),
    }
}

#[derive(Serialize, JsonSchema)]
struct Message {
    message: String,
}

/// 200 if it is done, 202 if it is under way.
struct Ordered(StatusCode, String);

impl Answer for Ordered {
    fn into_response(self) -> Response {
        json(self.0, &Message { message: self.1 })
    }

    fn describe(generator: &mut SchemaGenerator) -> Shape {
        Shape::json::<Message>(&[StatusCode::OK, StatusCode::ACCEPTED], generator)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Restart {
    /// Only this group.
    group: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Scale {
    processes: u32,
}

fn restart_workers(call: &Call<'_>, Restart { group }: Restart) -> Result<Ordered> {
    order(call, Request::Restart { group }, "restarted", ORDER_TIME)
}

fn quiet_workers(call: &Call<'_>, _: Nothing) -> Result<Ordered> {
    order(call, Request::Quiet, "quieted", ORDER_TIME)
}

fn stop_workers(call: &Call<'_>, _: Nothing) -> Result<Ordered> {
    order(call, Request::Stop, "stopped", STOP_TIME)
}

fn scale_group(call: &Call<'_>, Scale { processes }: Scale) -> Result<Ordered> {
    let group = call.parameter("group").to_owned();
    order(call, Request::Scale { group, processes }, "scaled", ORDER_TIME)
}

fn order(call: &Call<'_>, request: Request, action: &str, patience: Duration) -> Result<Ordered> {
    call.note(json!(request));
    let (state_dir, (done, outcome)) = (call.node.state_dir.clone(), mpsc::channel());
    let give = move || drop(done.send(control::order(&state_dir, &request, |_| {})));
    thread::Builder::new().spawn(give).map_err(Refusal::fault)?;
    let answer = match outcome.recv_timeout(patience) {
        Ok(Ok(message)) => Ordered(StatusCode::OK, message),
        Ok(Err(control::Error::Failed(reason))) => {
            return Err(Refusal::new(StatusCode::CONFLICT, reason));
        }
        Ok(Err(control::Error::NotRunning(_))) => {
            return Err(Refusal::new(StatusCode::CONFLICT, "no cluster runs beside this server"));
        }
        Ok(Err(error)) => return Err(Refusal::unavailable(error)),
        Err(_) => Ordered(StatusCode::ACCEPTED, "under way".to_owned()),
    };
    call.announce(Subject::Worker, action);
    Ok(answer)
}

#[derive(Serialize, JsonSchema)]
struct Processes {
    processes: Vec<Process>,
}

#[derive(Serialize, JsonSchema)]
struct Process {
    identity: String,
    hostname: String,
    pid: i64,
    version: Option<String>,
    /// The first 20 of `queue_count`.
    queues: Vec<String>,
    queue_count: usize,
    concurrency: u64,
    busy: u64,
    quiet: bool,
    rss_bytes: u64,
    started_at: f64,
    /// The time of its last heartbeat, which is how old the rest is.
    beat: f64,
}

fn list_processes(call: &Call<'_>, _: Nothing) -> Result<Processes> {
    let mut processes = Vec::new();
    // Its tag and labels are left out, as they often name queues.
    let add = |process: inspect::Process| {
        let queues = call.viewer.cleared(process.queues, |queue| queue);
        processes.push(Process {
            identity: process.identity,
            hostname: process.hostname,
            pid: process.pid,
            version: process.version,
            queues: queues.iter().take(MAX_QUEUES_SHOWN).cloned().collect(),
            queue_count: queues.len(),
            concurrency: process.concurrency,
            busy: process.busy,
            quiet: process.quiet,
            rss_bytes: process.rss_bytes,
            started_at: process.started_at,
            beat: process.beat,
        });
    };
    call.node.redis(|redis| inspect::for_each_process(redis, add))?;
    Ok(Processes { processes })
}

fn quiet_process(call: &Call<'_>, _: Nothing) -> Result<Ordered> {
    signal(call, Signal::Quiet, "quieted")
}

fn stop_process(call: &Call<'_>, _: Nothing) -> Result<Ordered> {
    signal(call, Signal::Stop, "stopped")
}

fn signal(call: &Call<'_>, signal: Signal, action: &str) -> Result<Ordered> {
    let (identity, mut embedded) = (call.parameter("identity"), false);
    call.node.redis(|redis| {
        inspect::for_each_process(redis, |it| embedded |= it.embedded && it.identity == identity)
    })?;
    if embedded {
        return Err(Refusal::new(StatusCode::CONFLICT, "the process is part of another program"));
    }
    if !call.node.redis(|redis| inspect::signal(redis, identity, signal))? {
        return Err(Refusal::not_found("there is no such process"));
    }
    call.announce(Subject::Worker, action);
    Ok(Ordered(StatusCode::ACCEPTED, "the process obeys at its next heartbeat".to_owned()))
}
