//! The ACL that the manual prints.

use cluster_test_support::{Redis, Scrape, checkout, until};
use serde_json::json;

use crate::{Scene, wait_for_dashboard_subscription};

/// Starts a server, and returns the URL of a user with the manual's rules.
fn guarded() -> (Redis, String) {
    let manual = std::fs::read_to_string(checkout().join("docs/redis.md")).unwrap();
    let rules = manual.split_once("An ACL user needs `").unwrap().1.split_once('`').unwrap().0;
    let redis = Redis::start();
    let command = ["ACL", "SETUSER", "jobs", "on", ">pw"].into_iter().chain(rules.split(' '));
    assert_eq!(redis.cli(&Vec::from_iter(command)), "OK");
    let url = format!("redis://jobs:pw@127.0.0.1:{}", redis.port());
    (redis, url)
}

/// Uses every program, and then asks Redis what it has denied.
#[track_caller]
fn assert_nothing_is_denied(scene: &Scene, redis: &Redis, stop: impl FnOnce()) {
    let now = json!({ "class": "Note", "args": ["ran"] });
    assert_eq!(scene.api("POST /queues/default/jobs").body(now).send().status, 201);
    scene.wait_for_note("ran");
    for verb in
        ["queues", "limit default 3", "pause default", "unpause default", "enqueue A --in 600"]
    {
        scene.app.ctl(&Vec::from_iter(verb.split(' '))).succeeds();
    }
    for call in ["GET /queues", "GET /jobs/scheduled", "POST /queues/default/pause"] {
        assert_eq!(scene.call(call).status, 200);
    }
    Scrape::when(scene.metrics, "sidekiq_scheduled_jobs", 1.0);
    wait_for_dashboard_subscription(redis, 0);
    stop();
    assert_eq!(redis.cli(&["ACL", "LOG"]), "");
}

#[track_caller]
fn wait_for_tracking(redis: &Redis) {
    until("an idle worker", || !redis.cli(&["INFO", "clients"]).contains("tracking_clients:0"));
}

#[test]
fn it_is_enough_for_sidekiq_with_either_fetch() {
    for flags in [&[][..], &["--reliable-fetch"]] {
        let ((redis, url), scene) = (guarded(), Scene::new(""));
        let mut cluster = scene.start_sidekiq(Some(&url), flags);
        flags.iter().for_each(|_| wait_for_tracking(&redis));
        assert_nothing_is_denied(&scene, &redis, || assert!(cluster.stop().success()));
    }
}

#[test]
fn it_is_enough_for_the_rust_worker() {
    let (redis, url) = guarded();
    let scene = Scene::new("[job.Note]\ncommand = ['sh', '-c', 'echo ran >> notes']");
    let mut cluster = scene.app.launch(scene.cluster(&["default"]).env("REDIS_URL", url)).ready();
    wait_for_tracking(&redis);
    assert_nothing_is_denied(&scene, &redis, || assert!(cluster.stop().success()));
}
