//! Jobs that hang past their time limit, among others that must not notice.

use crate::fleet::{Fleet, SOON};
use crate::host::Host;
use crate::journal;

const LIMIT_SECONDS: u32 = 3;

/// Stands in for the wait until a retry is due.
const RETRY_WITHOUT_A_LIMIT: &str = "
    for _, text in ipairs(redis.call('ZRANGE', 'retry', 0, -1)) do
      local job = cjson.decode(text)
      job.cluster_timeout = nil
      redis.call('ZREM', 'retry', text)
      redis.call('LPUSH', 'queue:' .. job.queue, cjson.encode(job))
    end";

/// Returns the workers that ran them.
pub(super) fn overrun(fleet: &Fleet, host: &Host) -> Vec<i32> {
    let [ruby, rust] = ["ruby", "rust"].map(|group| host.worker(group));
    let jobs = fleet.producer.push_hanging(&host.own_queues(), LIMIT_SECONDS);
    fleet.expect_within(SOON, "the hanging jobs to fail for their limit", || {
        let failed: Vec<String> = fleet.servers.master.query(&["ZRANGE", "retry", "0", "-1"]);
        failed.iter().filter(|job| job.contains("Cluster::JobTimeout")).count() == jobs.len()
    });
    fleet.expect_within(SOON, "only the Ruby worker to be replaced", || {
        let workers = host.workers();
        !workers.contains(&ruby) && workers.contains(&rust)
    });
    journal::release(&jobs);
    fleet.servers.master.query::<()>(&["EVAL", RETRY_WITHOUT_A_LIMIT, "0"]);
    fleet.expect_within(SOON, "their retries to end", || journal::all("done", &jobs));
    vec![ruby, rust]
}
