//! The jobs that are running on all hosts.

use std::sync::Arc;

use cluster_access::Permission::{self, CancelJob, ReadJob};
use cluster_store::inspect::running::{self, Worker};
use cluster_store::requests::AnsweredJob;
use hyper::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::route::{On, Route};
use super::workers::ControlReply;
use super::{Call, Faults, Nothing};
use crate::events::Subject;
use crate::http::{ApiError, Result};
use crate::redis::Server;
use crate::text::preview;

const MAX_RUNNING: usize = 1000;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "GET /jobs/running",
            "List the 1,000 longest-running jobs",
            (ReadJob, On::EachQueue),
            list_running_jobs,
        ),
        Route::new(
            "GET /jobs/running/{jid}/trace",
            "Show where a running job is",
            (ReadJob, On::EachQueue),
            trace_job,
        ),
        Route::new(
            "POST /jobs/running/{jid}/cancel",
            "End a running job safely, and put it in the dead set",
            (CancelJob, On::EachQueue),
            cancel_job,
        ),
        Route::new(
            "GET /processes/{identity}/trace",
            "Show where each of a process's jobs is",
            (ReadJob, On::EachQueue),
            trace_process,
        ),
    ]
}

#[derive(Serialize, JsonSchema)]
struct RunningJobs {
    jobs: Vec<RunningJob>,
    faults: Faults,
}

#[derive(Serialize, JsonSchema)]
struct RunningJob {
    /// The identity of the process that runs it.
    process: String,
    hostname: String,
    pid: i64,
    jid: String,
    class: String,
    queue: String,
    /// The start of the arguments, as text.
    preview: String,
    started_at: f64,
    /// Only in a trace; the innermost line first.
    #[serde(skip_serializing_if = "Option::is_none")]
    backtrace: Option<Vec<String>>,
}

impl RunningJob {
    fn new(worker: &Worker, job: &AnsweredJob, is_traced: bool) -> Self {
        Self {
            process: worker.identity.clone(),
            hostname: worker.hostname.clone(),
            pid: worker.pid,
            jid: preview(&job.jid),
            class: preview(&job.class),
            queue: job.queue.clone(),
            preview: preview(&job.preview),
            started_at: ((cluster_store::now() - job.age) * 10.0).round() / 10.0,
            backtrace: is_traced.then(|| job.backtrace.clone()),
        }
    }
}

fn readable(call: &Call<'_>, workers: &[Worker], is_traced: bool) -> RunningJobs {
    let jobs = call.viewer.filter(ReadJob, running::oldest_first(workers), |(_, job)| &job.queue);
    let jobs = jobs.into_iter().take(MAX_RUNNING);
    RunningJobs {
        jobs: jobs.map(|(worker, job)| RunningJob::new(worker, job, is_traced)).collect(),
        faults: call.faults(),
    }
}

/// Each worker with its Redis.
fn workers(call: &Call<'_>) -> Result<impl Iterator<Item = (Arc<Server>, Worker)>> {
    let all = call.ask_each(running::workers)?.into_iter();
    Ok(all.flat_map(|(server, own)| own.into_iter().map(move |it| (Arc::clone(&server), it))))
}

fn list_running_jobs(call: &Call<'_>, _: Nothing) -> Result<RunningJobs> {
    Ok(readable(call, &Vec::from_iter(workers(call)?.map(|(_, worker)| worker)), false))
}

/// The job `{jid}`, if the caller has the permission on its queue.
fn find_job(call: &Call<'_>, permission: Permission) -> Result<(Arc<Server>, Worker, AnsweredJob)> {
    let found = workers(call)?.find_map(|(server, worker)| {
        let job = worker.jobs.iter().find(|job| job.jid == call.parameter("jid"))?.clone();
        Some((server, worker, job))
    });
    let (server, worker, job) = found.ok_or_else(not_running)?;
    call.viewer.require(permission, &job.queue)?;
    Ok((server, worker, job))
}

/// The process `{identity}`.
pub(super) fn find_process(call: &Call<'_>) -> Result<(Arc<Server>, Worker)> {
    let found = workers(call)?.find(|(_, worker)| worker.identity == call.parameter("identity"));
    found.ok_or_else(|| call.faults().or_not_found("there is no such process"))
}

fn not_running() -> ApiError {
    ApiError::not_found("no such job is running; it may have ended")
}

fn traced((server, mut worker): (Arc<Server>, Worker)) -> Result<Worker> {
    match server.with(|redis| worker.trace(redis))? {
        true => Ok(worker),
        false => {
            Err(ApiError::new(StatusCode::CONFLICT, format!("the process {}", Worker::SILENCE)))
        }
    }
}

fn trace_job(call: &Call<'_>, _: Nothing) -> Result<RunningJob> {
    let (server, worker, found) = find_job(call, ReadJob)?;
    let worker = traced((server, worker))?;
    let job = worker.jobs.iter().find(|job| (&job.jid, &job.queue) == (&found.jid, &found.queue));
    Ok(RunningJob::new(&worker, job.ok_or_else(not_running)?, true))
}

fn trace_process(call: &Call<'_>, _: Nothing) -> Result<RunningJobs> {
    Ok(readable(call, &[traced(find_process(call)?)?], true))
}

fn cancel_job(call: &Call<'_>, _: Nothing) -> Result<ControlReply> {
    let (server, mut worker, job) = find_job(call, CancelJob)?;
    call.note(
        json!({ "jid": preview(&job.jid), "class": preview(&job.class), "queue": job.queue }),
    );
    let state_dir = &call.state.state_dir;
    let outcome =
        server.with(|redis| cluster_client::cancel(redis, &mut worker, &job, state_dir))?;
    let outcome = outcome.map_err(|refusal| ApiError::new(StatusCode::CONFLICT, refusal))?;
    call.announce(Subject::Job(job.queue), "cancelled");
    Ok(ControlReply(StatusCode::ACCEPTED, outcome))
}
