//! Requeues the jobs that dead workers had claimed. It waits on Redis, so only forks call it.

use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::time::Duration;

use cluster_protocol::report::{BEAT_INTERVAL, Report};

use super::run_dir::RunDir;

/// A report that nobody has touched for this long belongs to a worker that is gone.
const ABANDONED_AFTER: Duration = BEAT_INTERVAL.saturating_mul(3);

/// Requeues what the report lists and removes it. Returns false, and keeps it, if Redis fails.
pub(super) fn requeue(report_file: &Path, worker_id: Option<&str>, blame: bool) -> bool {
    for claims in Report::read(report_file).unwrap_or_default().claims {
        match cluster_store::recover(&claims.redis_url, &claims.owner, blame) {
            Ok(jobs) => jobs.iter().for_each(|job| log_recovered(job, worker_id)),
            Err(error) => {
                warn_of_failure(error);
                return false;
            }
        }
    }
    let _ = fs::remove_file(report_file);
    true
}

fn log_recovered(job: &cluster_store::Recovered, worker_id: Option<&str>) {
    let fate = if job.dead { "moved to the dead set" } else { "requeued" };
    tracing::warn!(
        worker_id,
        jid = job.jid,
        class = job.class,
        queue = job.queue,
        "interrupted job {fate}"
    );
}

pub(super) fn warn_of_failure(error: impl Display) {
    tracing::warn!(%error, "cannot requeue a dead worker's jobs now; they return when its heartbeat lapses");
}

/// Settles a run whose parent was killed, as soon as its workers are gone too.
pub(super) fn recover_run(run: &RunDir) {
    for report_file in run.report_files() {
        while let Some(wait) = time_until_abandoned(&report_file) {
            std::thread::sleep(wait);
        }
        requeue(&report_file, None, true);
    }
    run.remove();
}

fn time_until_abandoned(report_file: &Path) -> Option<Duration> {
    let age = fs::metadata(report_file).ok()?.modified().ok()?.elapsed().ok()?;
    ABANDONED_AFTER.checked_sub(age)
}
