//! What starts workers, and what does not.

use cluster_test_support::{Redis, Signal, until};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::json;

use crate::{Scene, largest_size, scaling_when, sizes, until_empty};

const RANGE: &str = "processes = '0..6'\nlatency = 1";

#[test]
fn a_group_grows_to_its_jobs_and_shrinks_around_the_one_that_runs() {
    let scene = Scene::new(&format!("{RANGE}\ntimeout = 0"));
    let cluster = scene.app.start(&["a"]);
    assert_eq!(cluster.workers(), [0; 0]);
    scene.hold("a", 3);
    scene.until_count("started", 3);
    let grown = cluster.wait_for_event("group scaled up");
    assert!(grown["reason"].as_str().unwrap().contains("latency target of 1 s"), "{grown}");

    scene.app.ctl(&["scale", "a", "5"]).succeeds();
    scene.app.ctl(&["scale", "a", "auto"]).succeeds();
    until("the idle workers' end", || cluster.workers().len() == 3);
    assert_eq!((scene.count("started"), scene.count("done")), (3, 0));
    scene.app.write("release", "");
    until_empty(&cluster);
    assert_eq!((scene.count("started"), scene.count("done")), (3, 3));
}

#[test]
fn jobs_that_are_held_back_are_no_demand() {
    let queues = "queue = [{ name = 'first', blocking = true }, { name = 'second' }, \
                  { name = 'paused' }, { name = 'closed', limit = 0 }]";
    let scene = Scene::new(&format!("{RANGE}\n{queues}"));
    let cluster = scene.app.start(&["first,second,paused,closed"]);
    scene.app.ctl(&["pause", "paused"]).succeeds();
    until("the configured limit", || scene.redis.cli(&["GET", "limit_fetch:limit:closed"]) == "0");
    ["paused", "closed"].into_iter().for_each(|queue| scene.hold(queue, 4));
    scene.let_scalers_look();
    assert_eq!(largest_size(&cluster), 0);

    scene.hold("first", 1);
    scene.until_count("started", 1);
    scene.hold("second", 4);
    scene.let_scalers_look();
    assert_eq!((largest_size(&cluster), scene.count("started")), (1, 1));
}

#[test]
fn a_paused_class_lets_the_group_shrink_to_nothing_and_its_end_brings_workers_back() {
    let scene = Scene::new(RANGE);
    let cluster = scene.app.start(&["a"]);
    scene.app.ctl(&["pause", "--class", "Hold"]).succeeds();
    scene.hold("a", 3);
    until("held jobs", || scene.redis.count(&["LLEN", "cluster:held:Hold a"]) == 3);
    crate::until_empty(&cluster);
    scene.app.ctl(&["pause", "--class", "Hold", "--for", "1"]).succeeds();
    scene.until_count("started", 3);
}

#[test]
fn a_limit_bounds_the_workers_too() {
    let scene = Scene::new(&format!("{RANGE}\nqueue = [{{ name = 'a', limit = 2 }}]"));
    let cluster = scene.app.start(&["a"]);
    scene.hold("a", 8);
    scene.until_count("started", 2);
    scene.let_scalers_look();
    assert_eq!(largest_size(&cluster), 2);
}

#[test]
fn a_due_job_starts_a_worker_even_behind_those_of_other_queues() {
    let scene = Scene::new("processes = '0..1'");
    let cluster = scene.app.start(&["a"]);
    scene.app.write("release", "");
    let job =
        |queue: &str, n: usize| json!({ "class": "Hold", "args": [n], "queue": queue }).to_string();
    scene.redis.cli(&["ZADD", "schedule", "9999999999", &job("a", 0)]);
    let others = Vec::from_iter((0..250).flat_map(|n| ["1".to_owned(), job("other", n)]));
    scene
        .redis
        .cli(&Vec::from_iter(["ZADD", "retry"].into_iter().chain(others.iter().map(|it| &**it))));
    scene.let_scalers_look();
    assert_eq!(largest_size(&cluster), 0);
    for (done, set) in (1..).zip(["retry", "schedule"]) {
        scene.redis.cli(&["ZADD", set, "2", &job("a", done)]);
        scene.until_count("done", done);
        until_empty(&cluster);
    }
}

#[test]
fn a_catch_all_starts_for_a_new_queue_and_a_capsule_for_its_own_redis() {
    let far = Redis::start();
    let capsule =
        format!("capsule = [{{ name = 'far', queues = 'b', redis_url = '{}' }}]", far.url());
    let scene = Scene::new(&format!("{RANGE}\nexclude = 'left'\n{capsule}"));
    let cluster = scene.app.start(&["*"]);
    scene.app.write("release", "");
    scene.hold("left", 1);
    scene.let_scalers_look();
    assert_eq!(largest_size(&cluster), 0);
    for (done, (redis, queue)) in (1..).zip([(&scene.redis, "new"), (&far, "b")]) {
        redis.enqueue(queue, "Hold", json!([]));
        scene.until_count("done", done);
        until_empty(&cluster);
    }
}

#[test]
fn a_plain_command_follows_its_queue_and_finishes_its_job() {
    let scene = Scene::new("processes = '0..3'\nlatency = 1\ntimeout = 0");
    let script = r#"#!/bin/sh
        trap 'echo >>told; stop=1' TERM
        until [ "$stop" ]; do
          [ "$(redis-cli -u "$REDIS_URL" RPOP "queue:$CLUSTER_QUEUES")" ] || { sleep 0.1; continue; }
          echo >>started; until [ -e release ]; do sleep 0.1; done; echo >>done
        done"#;
    scene.app.write("work", script);
    let cluster = scene.app.start(&["a", "--", "./work"]);
    scene.redis.cli(&["LPUSH", "queue:a", "these", "have", "no date"]);
    scene.until_count("started", 3);
    scene.until_count("told", 3);
    assert_eq!(cluster.workers().len(), 3);
    scene.app.write("release", "");
    until_empty(&cluster);
    assert_eq!(scene.count("done"), 3);
}

#[test]
fn a_due_job_starts_a_catch_all_for_a_new_queue_and_reaches_a_plain_command() {
    let plain = r#"'until [ "$(redis-cli -u "$REDIS_URL" RPOP queue:plain)" ]; do sleep 0.1; done; echo >>popped; exec sleep 600'"#;
    let groups = format!(
        "group = [{{ queues = '*', exclude = 'plain' }}, {{ queues = 'plain', command = ['sh', '-c', {plain}] }}]"
    );
    let scene = Scene::new(&format!("{RANGE}\n{groups}"));
    let _cluster = scene.app.start(&[]);
    scene.app.ctl(&["enqueue", "Hold", "--queue", "plain", "--in", "0.1"]).succeeds();
    scene.until_count("popped", 1);
    scene.app.ctl(&["enqueue", "Hold", "--queue", "new", "--in", "0.1"]).succeeds();
    scene.until_count("started", 1);
}

#[test]
fn hosts_share_the_demand() {
    let scene = Scene::new(RANGE);
    let hosts = ["one", "two", "three"].map(|name| scene.app.start(&["a", "--state-dir", name]));
    until("three hosts", || scene.redis.count(&["HLEN", "cluster:scalers"]) == 3);
    scene.let_scalers_look();
    scene.hold("a", 6);
    scene.until_count("started", 6);
    let largest = hosts.each_ref().map(largest_size);
    assert!(largest.iter().sum::<u64>() <= 9, "{largest:?} for 6 jobs");
}

#[test]
fn a_host_without_workers_recovers_a_dead_hosts_claims() {
    let scene = Scene::new("");
    let start = |args: &[&str]| {
        scene.app.launch(scene.app.cluster(args).env("CLUSTER_HEARTBEAT_LIFETIME", "3")).ready()
    };
    let doomed = start(&["a", "--state-dir", "doomed"]);
    scene.hold("a", 1);
    scene.until_count("started", 1);
    let survivor = start(&["a", "--processes", "0..1"]);
    scaling_when(&survivor, |it| it.wanted == Some(0));
    assert_eq!(sizes(&survivor), [0]);

    let family = doomed.family();
    for which in [Signal::SIGSTOP, Signal::SIGKILL] {
        family.iter().for_each(|pid| _ = kill(Pid::from_raw(*pid), which));
    }
    survivor.wait_for_event("interrupted job requeued");
    scene.until_count("started", 2);
}
