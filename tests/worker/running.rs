//! Flags, order, failures, signals and logs of a worker on its own.

use std::io::{Read, Write};
use std::net::TcpStream;

use cluster_test_support::{Process, Signal, eventually, free_port, run, until};
use serde_json::json;

use crate::stage::{Stage, sorted};

#[test]
fn strict_order_empties_one_queue_before_the_next_and_leaves_nothing_behind() {
    let stage = Stage::new();
    stage.push("low", "Note", &["l1", "l2"]);
    stage.push("high", "Note", &["h1", "h2"]);
    stage.push("default", "Note", &["never"]);
    let mut worker = stage.start(&["-c1", "-q", "high", "-qlow"]);
    assert_eq!(stage.wait_for("end", 4), ["h1", "h2", "l1", "l2"]);

    assert!(worker.stop().success());
    assert_eq!(stage.names("hook"), ["start", "quiet", "shutdown"]);
    assert_eq!(stage.redis.count(&["GET", "stat:processed"]), 4);
    let keys = stage.redis.cli(&["KEYS", "*"]);
    let is_a_figure =
        |key: &str| ["stat:", "j|", "h|Note-", "Note-"].iter().any(|it| key.starts_with(it));
    let left: Vec<&str> = keys.lines().filter(|key| !is_a_figure(key)).collect();
    assert_eq!(left.len(), 2, "only `queues` and `queue:default` should be: {left:?}");
}

#[test]
fn weights_share_the_threads_out() {
    let stage = Stage::new();
    stage.push_many("a", "Note", 600);
    stage.push_many("b", "Note", 600);
    let _worker = stage.start(&["-c1", "-qa,3", "-qb"]);
    let first = &stage.wait_for("end", 1200)[..600];
    let share = first.iter().filter(|name| name.starts_with('a')).count();
    assert!((370..530).contains(&share), "{share} of the first 600 came from a");
    let info = || stage.redis.cli(&["HGET", &stage.redis.cli(&["SMEMBERS", "processes"]), "info"]);
    until("the weights", || info().contains(r#""weights":[{"a":3,"b":1}]"#));
}

#[test]
fn failures_panics_and_unknown_classes_are_ordinary_retries() {
    let stage = Stage::new();
    let worker = stage.start(&["-c1"]);
    for class in ["Fail", "Panic", "No::Such"] {
        stage.push("default", class, &[class]);
    }
    let retries = stage.wait_for_set("retry", 3);
    let errors = retries.iter().map(|job| job["error_class"].as_str().unwrap().to_owned());
    assert_eq!(sorted(errors.collect()), ["NameError", "Panic", "Puppet::Oops"]);
    until("the counters", || stage.redis.count(&["GET", "stat:failed"]) == 3);

    let panic = &worker.wait_for_events("job failed", 3)[1];
    assert_eq!(
        (&panic["outcome"], &panic["error_message"]),
        (&json!("retry"), &json!("at the disco"))
    );
    assert!(panic["error_at"].as_str().unwrap().contains("puppet.rs"), "{panic}");
    assert!(worker.output().lines().all(|line| line.starts_with('{')), "{}", worker.output());
}

#[test]
fn a_payload_keeps_its_bytes_through_schedule_retry_and_dead() {
    let stage = Stage::new();
    let kept = r#""args":["x",123456789012345678901234567890,1.10,"\ud83d\ude00 é \ud800"],"odd":{"k":1E+400}"#;
    let job = format!(r#"{{"class":"Fail",{kept},"retry":1,"jid":"j"}}"#);
    stage.redis.cli(&["ZADD", "schedule", "1", &job]);
    let _worker = stage.start(&[]);
    stage.wait_for_set("retry", 1);
    let retry = stage.redis.cli(&["ZRANGE", "retry", "0", "0"]);
    stage.redis.cli(&["ZADD", "retry", "1", &retry]);

    stage.wait_for_set("dead", 1);
    let dead = stage.redis.cli(&["ZRANGE", "dead", "0", "0"]);
    assert!(dead.contains(kept) && dead.contains(r#""retry_count":1"#), "{dead}");
    assert_eq!((stage.names("start").len(), stage.redis.count(&["ZCARD", "retry"])), (2, 0));
}

#[test]
fn what_is_no_job_goes_to_dead_as_it_is_and_blocks_nothing() {
    let stage = Stage::new();
    let deep = "[".repeat(50_000);
    let garbage = ["42", &deep, "not json", r#"{"args":[]}"#, r#"{"class":"Note","args":1}"#];
    stage.redis.cli(&[&["LPUSH", "queue:default"], &garbage[..]].concat());
    stage.redis.cli(&["EVAL", r#"redis.call('LPUSH', 'queue:default', '{"class":"\255"}')"#, "0"]);
    stage.push("default", "Note", &["fine"]);
    let _worker = stage.start(&["-c1"]);
    assert_eq!(stage.wait_for("end", 1), ["fine"]);
    stage.wait_for_set("dead", 6);
    for entry in garbage {
        assert_ne!(stage.redis.cli(&["ZSCORE", "dead", entry]), "", "{entry:.20}");
    }
}

#[test]
fn one_line_a_job_has_its_correlation_id_sane_times_and_redis_calls() {
    let stage = Stage::new();
    let ago = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - 1000;
    for stamp in [json!(ago as f64 + 0.5), json!(ago * 1000), json!(null)] {
        let job = json!({"class": "Spin", "args": [], "enqueued_at": stamp});
        stage.redis.cli(&["LPUSH", "queue:default", &job.to_string()]);
    }
    let relay = json!({"class": "Relay::Rust", "args": ["r", 1], "correlation_id": "request-7"});
    stage.redis.cli(&["LPUSH", "queue:default", &relay.to_string()]);

    let lines = stage.start(&["-c1"]).wait_for_events("job done", 4);
    let number = |line: usize, field: &str| lines[line][field].as_f64().unwrap();
    for line in [0, 1] {
        assert!((999.0..1200.0).contains(&number(line, "wait_s")), "{}", lines[line]);
        assert!(0.0 < number(line, "cpu_s") && number(line, "cpu_s") <= number(line, "duration_s"));
    }
    assert_eq!(number(2, "wait_s"), 0.0);
    assert_ne!(lines[0]["correlation_id"], lines[1]["correlation_id"]);
    assert_eq!((&lines[3]["correlation_id"], number(3, "redis_calls")), (&json!("request-7"), 2.0));
    assert!(stage.redis.cli(&["RPOP", "queue:ruby"]).contains(r#""correlation_id":"request-7""#));
}

#[test]
fn tstp_quiets_ttin_tells_and_term_waits_for_the_running_job() {
    let stage = Stage::new();
    let jid = stage.push("default", "Hold", &["held"]).remove(0);
    let mut worker = stage.start(&[]);
    stage.wait_for("start", 1);
    worker.signal(Signal::SIGUSR1);
    worker.signal(Signal::SIGTSTP);
    worker.wait_for_event("quiet");
    stage.push("default", "Note", &["late"]);

    worker.signal(Signal::SIGTERM);
    worker.wait_for_event("stopping");
    worker.signal(Signal::SIGTTIN);
    assert_eq!(worker.wait_for_event("job running")["jid"], jid);
    stage.release(None);
    assert!(worker.wait().success());
    assert_eq!(stage.names("end"), ["held"]);
    assert_eq!(stage.redis.count(&["LLEN", "queue:default"]), 1);
}

#[test]
fn jobs_that_outlast_the_timeout_go_back_unchanged() {
    let stage = Stage::new();
    stage.push("default", "Hold", &["willing"]);
    stage.push("default", "Stubborn", &["deaf"]);
    let waiting = || {
        sorted(
            stage
                .redis
                .cli(&["LRANGE", "queue:default", "0", "-1"])
                .lines()
                .map(String::from)
                .collect(),
        )
    };
    let before = waiting();
    let mut worker = stage.start(&["-t0"]);
    stage.wait_for("start", 2);
    assert!(worker.stop().success());
    assert_eq!(waiting(), before);
    assert_eq!(stage.redis.count(&["EXISTS", "retry", "limit_fetch:probed:default"]), 0);
}

#[test]
fn a_program_that_stops_its_own_worker_exits() {
    let stage = Stage::new();
    run(stage.puppet(&[]).env("PUPPET_RESIGNS", "1")).succeeds();
    assert_eq!(stage.redis.count(&["DBSIZE"]), 0);
}

#[test]
fn mistakes_are_named_before_anything_runs() {
    let stage = Stage::new();
    let nobody = format!("redis://:hunter2@127.0.0.1:{}", free_port());
    for (flags, url, status, hint) in [
        (&["-c0"][..], stage.redis.url(), 2, "concurrency must be from 1"),
        (&["-qa,b"], stage.redis.url(), 2, "repeat the flag"),
        (&["-t=-1"], stage.redis.url(), 2, "number of seconds"),
        (&[], "localhost:6379".into(), 2, "must start with redis://"),
        (&[], nobody, 1, "cannot reach Redis"),
    ] {
        let error = run(stage.puppet(flags).env("REDIS_URL", url)).fails(status);
        assert!(error.contains(hint) && !error.contains("hunter2"), "{error}");
    }
    assert!(stage.names("hook").is_empty());
}

#[test]
fn the_embedding_example_works_and_leaves_signals_to_its_host() {
    let stage = Stage::new();
    let address = format!("127.0.0.1:{}", free_port());
    let mut server = Process::spawn(stage.example("embedded").arg(&address));
    server.wait_for_line("listening");
    let ask = |request: &str| {
        let (mut socket, mut answer) = (TcpStream::connect(&address).unwrap(), String::new());
        write!(socket, "{request} HTTP/1.0\r\n\r\n").unwrap();
        socket.read_to_string(&mut answer).unwrap();
        answer
    };
    assert!(ask("POST /signup/ann").starts_with("HTTP/1.0 202"));
    eventually("the welcome", || ask("GET /welcomed").find("ann"));

    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:\t")).unwrap();
    let caught = u64::from_str_radix(caught, 16).unwrap();
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGTSTP, Signal::SIGHUP] {
        assert_eq!(caught >> (signal as u64 - 1) & 1, 0, "{signal} is caught");
    }
    ask("POST /shutdown");
    assert!(server.wait().success());
    assert_eq!(server.output().lines().count(), 1, "no logger was installed");
    assert_eq!(stage.redis.count(&["SCARD", "processes"]), 0);
}
