//! A cluster whose groups are on two Redis servers, and queues that nobody fetches from.

use cluster_test_support::{Admin, Redis, app, eventually, until};
use serde_json::{Value, json};

use crate::bulk::run;
use crate::errors::counted_errors;
use crate::fixtures::{each, set_aside};

fn start(main: &Redis, second: &Redis) -> Admin {
    let config = format!(
        "[job.Mark]\ncommand = ['true']\n[[group]]\nqueues = 'near'\n\
         [[group]]\nqueues = 'far'\nredis_url = '{}'",
        second.url()
    );
    Admin::supervised(app!(), main, &config, &[])
}

#[test]
fn the_queues_of_every_server_are_shown_and_steered_where_they_are_served() {
    let (main, mut second) = (Redis::start(), Redis::start());
    let admin = start(&main, &second);
    let token = admin.master_token();
    main.enqueue("far", "Stranded", json!([]));
    let queues = admin.call(&token, "GET /queues").is(200)["queues"].take();
    let facts = |it: &Value| json!([it["name"], it["redis"].is_null(), it["served"], it["size"]]);
    let expected =
        json!([["far", true, false, 1], ["far", false, true, 0], ["near", true, true, 0]]);
    assert_eq!(Value::from_iter(queues.as_array().unwrap().iter().map(facts)), expected);
    let there = format!("redis={}", queues[1]["redis"].as_str().unwrap());

    assert_eq!(admin.call(&token, "POST /queues/far/pause").is(200)["id"], queues[1]["id"]);
    let pauses = |redis: &Redis| redis.cli(&["KEYS", "limit_fetch:pause:*"]);
    assert_eq!([pauses(&main), pauses(&second)], ["", "limit_fetch:pause:far"]);
    let job = json!({ "class": "Mark" });
    let jid =
        admin.api("POST /queues/far/jobs").bearer(&token).body(job).send().is(201)["jid"].take();
    let jobs = |query: &str| admin.call(&token, &format!("GET /queues/far/jobs?{query}"));
    assert_eq!(each(&jobs(&there).is(200)["jobs"], "class"), ["Mark"]);
    assert_eq!(each(&jobs("redis=").is(200)["jobs"], "class"), ["Stranded"]);
    jobs("redis=redis://elsewhere").refuses(404, "no such Redis");
    let found = admin.call(&token, &format!("GET /jobs/find/{}", jid.as_str().unwrap())).is(200);
    assert_eq!(found["redis"], queues[1]["redis"]);

    admin.call(&token, "POST /classes/Failing/pause").is(200);
    for redis in [&main, &second] {
        assert_eq!(redis.cli(&["HGET", "cluster:rules", "pause:Failing"]), "forever");
        set_aside(redis, "retry", "far", "failed");
    }
    let differ = || admin.call(&token, "GET /classes/Failing").is(200)["rules_differ"].take();
    assert_eq!(differ(), false);
    second.cli(&["HDEL", "cluster:rules", "pause:Failing"]);
    assert_eq!(differ(), true);
    assert_eq!(admin.call(&token, "GET /overview").is(200)["totals"]["retry"], 2);
    assert_eq!(each(&counted_errors(&admin, &token), "class"), ["Failing", "Failing"]);
    assert_eq!(run(&admin, &token, "kill", json!({ "from": ["retry"], "all": true }))["jobs"], 2);
    let processes = || admin.call(&token, "GET /processes").is(200)["processes"].take();
    until("both heartbeats", || processes().as_array().unwrap().len() == 2);

    second.kill();
    let left = admin.call(&token, "GET /queues").is(200);
    assert_eq!(each(&left["queues"], "name"), ["far", "near"]);
    assert!(left["faults"][0].as_str().unwrap().contains("are left out"), "{left}");
    admin.call(&token, "GET /queues/unknown").refuses(503, "left out");
    admin.call(&token, "POST /queues/far/pause").refuses(503, "left out");
    admin.call(&token, "POST /queues/near/pause?redis=").is(200);
}

#[test]
fn a_queue_whose_only_worker_is_quiet_is_not_served() {
    let (main, second) = (Redis::start(), Redis::start());
    let admin = start(&main, &second);
    let token = admin.master_token();
    let is_served =
        |name: &str| admin.call(&token, &format!("GET /queues/{name}")).is(200)["served"] == true;
    let identity = eventually("its heartbeat", || {
        Some(second.cli(&["SMEMBERS", "processes"])).filter(|it| !it.is_empty())
    });
    assert!(is_served("far"));
    admin.call(&token, &format!("POST /processes/{identity}/quiet")).is(202);
    until("the queue to be unserved", || !is_served("far"));
    assert!(is_served("near"));
    admin.app.ctl(&["quiet"]).succeeds();
    until("the other one too", || !is_served("near"));
}
