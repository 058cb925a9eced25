//! Sidekiq groups with a range.

use cluster_test_support::{Cluster, Redis, until};
use serde_json::json;

use crate::shop::{Shop, names, pid};

const RANGE: [&str; 4] = ["--processes=0..4", "--latency=1", "--scale-down-after=1", "-c1"];

#[track_caller]
fn until_empty(cluster: &Cluster) {
    until("the last worker's end", || cluster.status().workers.is_empty());
}

#[test]
fn workers_come_for_jobs_and_go_without_interrupting_one() {
    for mode in [["--start=fork", "--reliable-fetch"], ["--start=spawn", "-v"]] {
        let shop = Shop::plain();
        let cluster = shop.start(&[&RANGE[..], &mode, &["-t1", "default"]].concat());
        until_empty(&cluster);
        ["a", "b", "c"].into_iter().for_each(|name| drop(shop.enqueue("default", "Hold", name)));
        let last = shop.wait_for_journal("start", 3).remove(2);
        for name in ["a", "b", "c"].into_iter().filter(|name| last["name"] != *name) {
            shop.write(&format!("release-{name}"), "");
        }
        until("the idle workers' end", || cluster.workers() == [pid(&last)]);

        shop.release();
        until_empty(&cluster);
        assert_eq!(names(&shop.journal("start")), ["a", "b", "c"]);
        assert_eq!(names(&shop.journal("done")), ["a", "b", "c"]);
    }
}

#[test]
fn at_zero_the_mold_stays_and_a_due_job_starts_a_worker() {
    let shop = Shop::plain();
    let cluster = shop.start(&[&RANGE[..], &["--start=fork", "default"]].concat());
    let mold = cluster.service("mold");
    for (done, set) in (1..).zip(["schedule", "retry"]) {
        until_empty(&cluster);
        let job = json!({ "class": "Note", "args": [set], "queue": "default", "jid": set });
        shop.redis.cli(&["ZADD", set, "1", &job.to_string()]);
        shop.wait_for_journal("done", done);
    }
    assert_eq!(cluster.service("mold"), mold);
}

#[test]
fn the_scaler_watches_the_redis_and_the_queues_that_the_app_names() {
    let own = Redis::start();
    let shop = Shop::plain_with(&format!(
        "Sidekiq.configure_server {{ |config| config.redis = {{ url: '{}' }} }}",
        own.url()
    ));
    shop.write("config/sidekiq.yml", ":queues: [<%= 'mail' %>]");
    let cluster = shop.start(&[&RANGE[..], &["--start=fork", "-C", "config/sidekiq.yml"]].concat());
    until_empty(&cluster);
    own.enqueue("mail", "Note", json!(["a"]));
    shop.wait_for_journal("done", 1);

    until_empty(&cluster);
    shop.deploy("raise 'broken'");
    assert!(shop.ctl(&["restart"]).fails(1).contains("rolling restart failed"));
    own.enqueue("mail", "Note", json!(["b"]));
    shop.wait_for_journal("done", 2);
}

#[test]
fn a_catch_all_without_a_catalog_starts_for_a_queue_that_is_new() {
    let shop = Shop::plain();
    let cluster = shop.start(&[&RANGE[..], &["--start=fork", "*"]].concat());
    until_empty(&cluster);
    shop.enqueue("unheard_of", "Note", "a");
    shop.wait_for_journal("done", 1);
}
