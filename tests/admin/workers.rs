//! The dashboard as a cluster's child, and the processes of other hosts.

use cluster_test_support::{Admin, Redis, Signal, app, eventually, is_alive, signal, until};
use serde_json::{Value, json};

use crate::fixtures::{each, heartbeat, serve};

pub(crate) const GROUP: &str = "
[[group]]
name = 'urgent'
queues = 'mailers'
command = ['sleep', '600']
memory = { soft_limit = '200MB' }
";

#[test]
fn workers_are_shown_scaled_and_restarted_through_the_parent() {
    let redis = Redis::start();
    let mut admin = Admin::supervised(app!(), &redis, GROUP, &[]);
    let token = admin.master_token();
    let stream = admin.api("GET /events").bearer(&token).stream();
    let cluster = admin.call(&token, "GET /workers").is(200);
    assert_eq!(cluster["groups"][0]["memory_limit"]["soft_bytes"], 200 << 20);
    assert!(cluster["workers"][0]["memory_bytes"].as_u64().unwrap() > 0);
    assert_eq!(admin.call(&token, "GET /queues/mailers").is(200)["served"], true);

    let order = |line: &str, body: Value| admin.api(line).bearer(&token).body(body).send();
    order("POST /workers/restart", json!({ "group": "nope" })).refuses(409, "nope");
    order("POST /workers/restart", json!({ "group": "urgent" })).is(200);
    assert!(!is_alive(cluster["workers"][0]["pid"].as_i64().unwrap() as i32));
    order("PATCH /groups/urgent", json!({ "processes": 3 })).is(200);
    stream.wait_for("worker", |event| event["action"] == "scaled");
    stream.wait_for("activity", |it| {
        it["cluster"]["workers"].as_array().is_some_and(|all| all.len() == 3)
    });
    assert!(admin.process.stop().success());
}

#[test]
fn alone_it_shows_and_signals_the_processes_of_other_hosts() {
    let (admin, redis) = serve("");
    heartbeat(&redis, "far:7:a", &["a", "b"]);
    let token = admin.master_token();
    assert_eq!(admin.call(&token, "GET /workers").is(200)["state"], Value::Null);
    admin.call(&token, "POST /workers/restart").refuses(409, "no cluster runs");
    assert_eq!(
        each(&admin.call(&token, "GET /processes").is(200)["processes"], "hostname"),
        ["far"]
    );
    assert_eq!(each(&admin.call(&token, "GET /jobs/running").is(200)["jobs"], "queue"), ["a", "b"]);
    admin.call(&token, "POST /processes/far:7:a/quiet").is(202);
    admin.call(&token, "POST /processes/gone/stop").is(404);
    assert_eq!(redis.cli(&["LRANGE", "far:7:a-signals", "0", "-1"]), "TSTP");
}

#[test]
fn a_running_job_is_traced_and_cancelled_and_its_worker_replaced() {
    let redis = Redis::start();
    let config = "[job.Sleep]\ncommand = ['sleep', '600']";
    let admin = Admin::supervised(app!(), &redis, config, &["mailers"]);
    let (token, jid) = (admin.master_token(), redis.enqueue("mailers", "Sleep", json!([])));
    // On a starved machine, a worker may answer too late.
    let answer = |token: &str, line: &str, status| {
        let sent = || Some(admin.call(token, line)).filter(|answer| answer.status == status);
        eventually(line, sent).is(status)
    };
    let job = eventually("the command", || {
        let job = answer(&token, &format!("GET /jobs/running/{jid}/trace"), 200);
        job["backtrace"].to_string().contains("(sleep)").then_some(job)
    });
    let process = format!("/processes/{}", job["process"].as_str().unwrap());
    assert_eq!(answer(&token, &format!("GET {process}/trace"), 200)["jobs"][0]["jid"], jid);
    let outsider = admin.token("--service other --permission read_job --queue other");
    assert_eq!(answer(&outsider, &format!("GET {process}/trace"), 200)["jobs"], json!([]));

    admin.call(&token, "POST /jobs/running/nobody/cancel").refuses(404, "no such job");
    answer(&token, &format!("POST /jobs/running/{jid}/cancel"), 202);
    until("its death", || redis.cli(&["ZRANGE", "dead", "0", "0"]).contains("Cluster::Cancelled"));
    answer(&token, &format!("POST {process}/restart"), 202);
    assert_eq!(admin.process.wait_for_event("worker draining")["reason"], "request");
}

#[test]
fn stop_on_one_process_replaces_that_worker_and_any_other_exit_still_ends_the_cluster() {
    let redis = Redis::start();
    let mut admin = Admin::supervised(app!(), &redis, "[job.A]\ncommand = ['true']", &["a", "b"]);
    let token = admin.master_token();
    let workers = || admin.call(&token, "GET /workers").is(200)["workers"].take();
    let pids = |workers: &Value| [0, 1].map(|at| workers[at]["pid"].as_i64().unwrap() as i32);
    let [stopped, other] = pids(&workers());
    let identity = eventually("its heartbeat", || {
        let all = redis.cli(&["SMEMBERS", "processes"]);
        all.lines().find(|it| it.contains(&format!(":{stopped}:"))).map(str::to_owned)
    });
    admin.call(&token, &format!("POST /processes/{identity}/stop")).is(202);
    admin.process.wait_for_events("worker ready", 3);
    admin.process.wait_for_event("worker stopped");
    assert_eq!(workers()[0]["restart_reasons"], json!({ "request": 1 }));
    assert!(!is_alive(stopped) && pids(&workers())[1] == other);

    let recycle = json!({ "worker_id": 1 });
    admin.api("POST /workers/restart").bearer(&token).body(recycle).send();
    until("its end", || !is_alive(other));
    let changes = admin.call(&token, "GET /workers/changes").is(200)["changes"].take();
    assert_eq!(each(&changes, "group"), ["b", "a", "null"]);

    signal(pids(&workers())[0], Signal::SIGTERM);
    assert_eq!(admin.process.wait().code(), Some(1));
}
