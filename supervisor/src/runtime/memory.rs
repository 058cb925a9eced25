//! The watchdog's measurements, and its log event.

use cluster_protocol::control::Measure;
use cluster_protocol::report::Report;
use cluster_protocol::usage;
use serde_json::{Value, json};

use super::children::Process;
use super::descendants::ProcessTable;
use crate::plan::Watchdog;
use crate::state_machine::Breach;

/// A worker's size, or an upper bound of it that is within its limits.
pub(super) fn measure(
    pid: i32,
    watchdog: &Watchdog,
    table: &mut Option<ProcessTable>,
) -> Option<u64> {
    let limit = watchdog.limit?;
    let pids: Vec<i32> = if watchdog.subprocesses {
        let family =
            table.get_or_insert_with(ProcessTable::read).trees(|entry| entry.session == pid);
        family.iter().map(|identity| identity.pid).collect()
    } else {
        vec![pid]
    };
    let total = |size: fn(i32) -> Option<u64>| {
        pids.iter().filter_map(|pid| size(*pid)).reduce(u64::saturating_add)
    };
    // PSS and USS cost a walk of the page tables, and neither can exceed RSS.
    let rss = total(usage::rss)?;
    let is_within_limits =
        [limit.soft_bytes, limit.hard_bytes].iter().flatten().all(|max| rss <= *max);
    match limit.measure {
        Measure::Pss if !is_within_limits => total(|pid| Some(usage::memory(pid)?.pss)),
        Measure::Uss if !is_within_limits => total(|pid| Some(usage::memory(pid)?.uss)),
        Measure::Rss | Measure::Pss | Measure::Uss => Some(rss),
    }
}

/// The message and fields are GitLab's, whatever the measure, so that its alerts keep working.
pub(super) fn log_breach(process: &Process, breach: &Breach, report: Option<Report>) {
    let jobs = report.unwrap_or_default().running.into_iter();
    let jobs: Value =
        jobs.map(|job| json!({"jid": job.jid, "worker_class": job.worker_class})).collect();
    let interval = breach.check_interval;
    let interval = if interval.subsec_nanos() == 0 {
        json!(interval.as_secs())
    } else {
        json!(interval.as_secs_f64())
    };
    tracing::warn!(
        worker_id = process.role.worker_name(),
        group = process.role.group().map(|group| group.name.as_str()),
        pid = process.pid,
        memwd_measure = breach.measure.name(),
        memwd_rss_bytes = breach.bytes,
        memwd_max_rss_bytes = breach.limit,
        memwd_cur_strikes = breach.strikes,
        memwd_max_strikes = breach.max_strikes,
        memwd_sleep_time_s.json = %interval,
        running_jobs.json = %jobs,
        "rss memory limit exceeded"
    );
}
