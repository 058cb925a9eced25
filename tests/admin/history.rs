//! History, from hosts that have no dashboard of their own.

use cluster_test_support::{Admin, Redis, Signal, app, eventually, free_port, http_get, until};
use serde_json::{Value, json};

use crate::fixtures::{each, serve};

const HOST: &str = "
[job.Nap]
command = ['sleep', '0.2']
[job.Fail]
command = ['false']
retry = false
[[group]]
name = 'night'
queues = 'team,payroll'
memory = { soft_limit = '300MB' }
";

#[test]
fn another_hosts_runs_restarts_and_limits_are_recorded_and_outlast_the_dashboard() {
    let (redis, host, port) = (Redis::start(), app!(), free_port());
    host.write("cluster.toml", format!("redis_url = '{}'\n{HOST}", redis.url()));
    let _cluster = host.start(&["--metrics-listen", &port.to_string()]);
    redis.enqueue("team", "Nap", json!([]));
    until("a run", || redis.count(&["GET", "stat:processed"]) == 1);
    assert_eq!(redis.cli(&["KEYS", "cluster:history*"]), "", "nobody has asked for it");

    let mut first = Admin::start(app!(), &redis, "");
    until("the host to record", || !redis.cli(&["KEYS", "cluster:history:marks*"]).is_empty());
    for (queue, class) in [("team", "Fail"), ("payroll", "Fail"), ("payroll", "Nap")] {
        redis.enqueue(queue, class, json!([]));
    }
    redis.enqueue("unserved", "Waiting", json!([]));
    host.ctl(&["restart", "--worker", "0"]).succeeds();
    host.ctl(&["scale", "night", "2"]).succeeds();
    let history = |admin: &Admin, token: &str, range: &str| {
        admin.call(token, &format!("GET /history?range={range}")).is(200)
    };
    let most = |history: &Value, pointer: &str| {
        let points = history["points"].as_array().unwrap().iter();
        points.filter_map(|point| point.pointer(pointer)?.as_f64()).fold(0.0, f64::max)
    };
    let token = first.master_token();
    until("all of it to be recorded", || {
        let (hour, failed) =
            (history(&first, &token, "hour"), first.call(&token, "GET /classes/Fail"));
        each(&hour["marks"], "reason") == ["start", "request", "resize"]
            && most(&hour, "/enqueued") > 0.0
            && most(&hour, "/runs_per_second") > 0.0
            && failed.is(failed.status)["runs"]["failed"] == 2
    });
    first.process.signal(Signal::SIGKILL);
    first.process.wait();

    let admin = Admin::start(app!(), &redis, "history = false");
    let master = admin.master_token();
    let team = admin.token("--service s --permission queue_reader --queue team");
    for range in ["hour", "day", "month"] {
        let (all, own) = (history(&admin, &master, range), history(&admin, &team, range));
        assert!(most(&all, "/enqueued") > 0.0 && most(&all, "/memory_bytes/night") > 1e6, "{all}");
        assert_eq!(all["marks"][2]["processes"], json!([1, 2]));
        assert!(!own.to_string().contains("night") && own["marks"] == json!([]), "{own}");
    }
    let runs = |token: &str, class: &str| {
        let answer = admin.call(token, &format!("GET /classes/{class}?minutes=60"));
        answer.is(answer.status)["runs"].take()
    };
    assert_eq!([&runs(&master, "Fail")["count"], &runs(&team, "Fail")["count"]], [2, 1]);
    let median = eventually("the nap", || runs(&master, "Nap")["median_seconds"].as_f64());
    assert!(median > 0.18, "{median}");
    let process = admin.call(&master, "GET /processes").is(200)["processes"][0].take();
    assert_eq!(
        json!([process["group"], process["memory_limit"]["soft_bytes"]]),
        json!(["night", 300 << 20])
    );

    // A host that stops records its last runs first.
    redis.enqueue("team", "Fail", json!([]));
    let counted = r#"sidekiq_jobs_failed_total{queue="team",worker="Fail""#;
    let is_counted = |line: &str| line.starts_with(counted) && line.ends_with(" 2");
    until("the exporter to know", || http_get(port, "/metrics").1.lines().any(is_counted));
    host.ctl(&["stop"]).succeeds();
    assert_eq!(runs(&team, "Fail")["count"], 2);
    admin.call(&master, "GET /classes?minutes=61").refuses(400, "1 to 60");
}

#[test]
fn a_bounded_viewer_sees_only_its_own_queues_past() {
    let (admin, redis) = serve("");
    redis.enqueue("team", "A", json!([]));
    crate::jobs::fill(&redis, 40);
    let team = admin.token("--service s --permission read_queue --queue team");
    let latest = |token: &str, query: &str| {
        let points = admin.call(token, &format!("GET /history?{query}")).is(200)["points"].take();
        points.as_array().unwrap().last().map(|point| point["enqueued"].clone())
    };
    let master = admin.master_token();
    until("a recording", || latest(&master, "") == Some(41.into()));
    until("each queue's", || latest(&master, "queue=big") == Some(40.into()));
    until("the team's share", || latest(&team, "") == Some(1.into()));
    admin.call(&team, "GET /history?queue=big").refuses(403, "read_queue");
}
