//! A job that keeps killing its process is set aside, and only that job.

use cluster_test_support::{Signal, eventually, signal, until};
use serde_json::{Value, json};

use crate::shop::{Shop, names, pid};

const FLAGS: [&str; 5] =
    ["--reliable-fetch", "--start=fork", "--on-exit=restart", "-c5", "default"];

/// Runs the culprit, enqueued by `enqueue`, beside four jobs that outlast its first two tries.
fn only_the_culprit_dies(shop: &Shop, flags: &[&str], enqueue: impl Fn() -> String) {
    let _cluster = shop.start(flags);
    for name in ["a", "b", "c", "d"] {
        shop.enqueue("default", "Hold", name);
    }
    shop.wait_for_journal("start", 4);
    let jid = enqueue();
    until("two crashes", || {
        let keys = shop.redis.cli(&["KEYS", "cluster:claims:*"]);
        keys.lines().any(|key| shop.redis.cli(&["HVALS", key]).contains(r#""crash_count":2"#))
            || shop.redis.count(&["ZCARD", "dead"]) > 0
    });
    for name in ["a", "b", "c", "d"] {
        shop.write(&format!("release-{name}"), "");
    }

    let dead = eventually("a dead job", || {
        serde_json::from_str::<Value>(&shop.redis.cli(&["ZRANGE", "dead", "0", "0"])).ok()
    });
    assert_eq!(dead["jid"], jid);
    assert_eq!(names(&shop.wait_for_journal("done", 4)), ["a", "b", "c", "d"]);
    let starts = shop.journal("start");
    assert_eq!(starts.iter().filter(|start| start["name"] == "culprit").count(), 3);
    assert_eq!(shop.redis.count(&["ZCARD", "dead"]), 1);
}

#[test]
fn a_job_that_kills_its_process_is_dead_after_three_tries() {
    let shop = Shop::plain();
    only_the_culprit_dies(&shop, &FLAGS, || shop.enqueue("default", "Poison", "culprit"));
}

#[test]
fn a_job_that_always_trips_the_hard_limit_is_dead_after_three_tries() {
    let shop = Shop::plain();
    shop.write(
        "cluster.toml",
        "[memory]\nhard_limit = \"150MB\"\ncheck_interval = \"200ms\"\nshutdown_wait = \"1s\"\n",
    );
    only_the_culprit_dies(&shop, &[&FLAGS[..], &["-t1"]].concat(), || {
        shop.redis.enqueue("default", "Leak", json!(["culprit", 200]))
    });
}

#[test]
fn ordinary_stops_never_count_against_a_job() {
    let shop = Shop::plain();
    shop.enqueue("default", "Hold", "long");
    let untouched = shop.queued("default");
    for deploy in 1..=3 {
        let mut cluster = shop.start(&["--reliable-fetch", "-t1", "default"]);
        shop.wait_for_journal("start", deploy);
        assert!(cluster.stop().success());
        assert_eq!(shop.queued("default"), untouched);
    }
    assert_eq!(shop.redis.cli(&["KEYS", "cluster:*"]), "cluster:dead_bounds");
}

#[test]
fn death_handlers_run_for_a_poison_job_even_if_the_first_to_try_is_killed() {
    let shop = Shop::plain_with(
        r#"Sidekiq.configure_server do |config|
          config.death_handlers << ->(*) { raise NotImplementedError, "a faulty handler" }
          config.death_handlers << lambda do |job, error|
            Journal.write(:death, job["args"][0], queue: job["queue"], error: [error.class.name, error.message])
            Hold.new.perform("handler")
          end
        end"#,
    );
    let _elsewhere = shop.start_host("elsewhere", &["--reliable-fetch", "other"]);
    let cluster = shop.start(&FLAGS);
    let poison = r#"{"crash_count":2,"class":"Poison","args":["culprit"],"jid":"p"}"#;
    shop.redis.cli(&["LPUSH", "queue:default", poison]);
    signal(pid(&shop.wait_for_journal("death", 1)[0]), Signal::SIGKILL);
    shop.wait_for_journal("death", 2);
    shop.release();
    until("no death left", || shop.redis.cli(&["KEYS", "cluster:death*"]).is_empty());

    let deaths = shop.journal("death");
    assert_eq!(names(&deaths), ["culprit", "culprit"]);
    assert_eq!(
        (vec![pid(&deaths[1])], &deaths[1]["queue"]),
        (cluster.workers(), &json!("default"))
    );
    let error = json!(["Cluster::ProcessDied", "its process died 3 times while running it"]);
    assert_eq!(deaths[1]["error"], error);
    cluster.wait_for_line("a faulty handler");
}
