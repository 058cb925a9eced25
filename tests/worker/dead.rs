//! Where a worker gets the bounds of the dead set, and what it does for a poison job.

use std::time::Duration;

use cluster_test_support::{Signal, until};
use cluster_worker::Worker;

use crate::stage::{Stage, working};

/// The size of a dead set of 50 jobs, ten days old, after a puppet has added one.
pub(crate) fn after_a_death(stage: &Stage, variables: &[(&str, &str)]) -> u64 {
    let fill = "redis.call('DEL', 'dead')
        for n = 1, 50 do redis.call('ZADD', 'dead', redis.call('TIME')[1] - 864000, n) end";
    stage.redis.cli(&["EVAL", fill, "0"]);
    stage.redis.cli(&["LPUSH", "queue:default", r#"{"class":"Fail","args":[],"retry":0}"#]);
    let mut worker = working(stage.puppet(&[]).envs(variables.iter().copied()));
    worker.wait_for_event("job failed");
    assert!(worker.stop().success());
    stage.redis.count(&["ZCARD", "dead"])
}

#[test]
fn the_largest_bounds_of_the_file_the_variables_and_other_workers_hold() {
    let stage = Stage::new();
    stage.app.write("cluster.toml", "dead_timeout = '9d'");
    assert_eq!(after_a_death(&stage, &[]), 1);
    stage.app.write("cluster.toml", "dead_timeout = '9d'\ndead_max_jobs = 10");
    let longer = ("CLUSTER_DEAD_TIMEOUT", "999999");
    assert_eq!(after_a_death(&stage, &[longer, ("CLUSTER_DEAD_MAX_JOBS", "5")]), 9);
    assert_eq!(after_a_death(&stage, &[longer, ("CLUSTER_DEAD_MAX_JOBS", "20")]), 19);

    let other = Worker::builder().redis_url(stage.redis.url());
    other.dead_set(30, Duration::from_secs(999_999)).start().unwrap().stop();
    assert_eq!(after_a_death(&stage, &[]), 29);
}

#[test]
fn death_handlers_run_for_a_poison_job_even_if_the_first_to_try_is_killed() {
    let stage = Stage::new();
    let start = |queue| {
        let variables = [("PUPPET_ON_DEATH", "1"), ("CLUSTER_HEARTBEAT_LIFETIME", "3")];
        working(stage.puppet(&[queue]).envs(variables))
    };
    let (_elsewhere, mut doomed) = (start("-qelsewhere"), start("-qdefault"));
    stage.release(Some(&doomed.pid().to_string()));
    let poison = r#"{"crash_count":2,"class":"Crash","args":["p"],"jid":"p"}"#;
    stage.redis.cli(&["LPUSH", "queue:default", poison]);
    doomed.wait();
    stage.wait_for_set("dead", 1);

    let first = start("-qdefault");
    stage.wait_for("death", 1);
    let second = start("-qdefault");
    first.signal(Signal::SIGKILL);
    stage.wait_for("death", 2);
    stage.release(None);
    until("no death left", || stage.redis.cli(&["KEYS", "cluster:death*"]).is_empty());
    let death = |pid| ("p Cluster::ProcessDied".to_owned(), pid);
    assert_eq!(stage.records("death"), [death(first.pid()), death(second.pid())]);
}
