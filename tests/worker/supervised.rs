//! A library program under `cluster`: variables, reports, job figures and forking.

use std::collections::BTreeSet;

use cluster_test_support::{Signal, eventually, free_port, http_get, signal, until};

use crate::stage::Stage;

#[test]
fn the_parent_and_the_exporter_see_what_the_program_runs() {
    let stage = Stage::new();
    let port = free_port();
    let address = format!("127.0.0.1:{port}");
    let cluster = stage.supervise(&["--metrics-listen", &address, "-c", "3", "mail,other"], &[]);
    let jid = stage.push("mail", "Hold", &["a"]).remove(0);
    let running = eventually("the job", || cluster.status().workers[0].running_jobs.clone()?.pop());
    assert_eq!((running.jid, &*running.worker_class, &*running.queue), (jid, "Hold", "mail"));
    until("the first heartbeat", || stage.redis.count(&["SCARD", "processes"]) == 1);
    let identity = stage.redis.cli(&["SMEMBERS", "processes"]);
    until("three threads", || stage.redis.count(&["HGET", &identity, "concurrency"]) == 3);

    stage.push("other", "Fail", &["b"]);
    stage.push("other", "Environment", &["c"]);
    stage.wait_for("end", 1);
    let inherited = stage.app.read("environment");
    assert!(inherited.contains("CLUSTER_LINEAGE="), "{inherited}");
    for private in ["NOTIFY_SOCKET", "CLUSTER_REPORT_FILE", "CLUSTER_METRICS_SOCKET"] {
        assert!(!inherited.contains(private), "{inherited}");
    }
    until("the failure in the metrics", || {
        let is_it = |line: &str| {
            line.starts_with("sidekiq_jobs_failed_total")
                && line.contains("Fail")
                && line.ends_with(" 1")
        };
        http_get(port, "/metrics").1.lines().any(is_it)
    });
}

#[test]
fn forked_workers_share_one_set_up_and_are_otherwise_their_own() {
    let stage = Stage::new();
    stage.app.write("cluster.toml", "[env]\nPUPPET_THREAD = '1'");
    let forking = ["--start", "fork", "--on-exit", "restart", "-c", "1", "a", "b"];
    let mut cluster = stage.supervise(&forking, &[]);
    assert_eq!(cluster.wait_for_event("alive before fork")["thread"], "early-bird");
    let workers = cluster.workers();
    stage.push("a", "Hold", &["a"]);
    stage.wait_for("start", 1);
    stage.push("b", "Hold", &["b"]);
    stage.wait_for("start", 2);
    assert_eq!(stage.records("start"), [("a".into(), workers[0]), ("b".into(), workers[1])]);
    until("two processes in Redis", || stage.redis.count(&["SCARD", "processes"]) == 2);

    signal(workers[0], Signal::SIGKILL);
    assert_eq!(stage.wait_for("start", 3)[2], "a");
    assert_eq!(stage.records("set-up"), [("-".into(), cluster.service("mold"))]);
    let started: BTreeSet<i32> = stage.records("hook").into_iter().map(|(_, pid)| pid).collect();
    assert_eq!(started.len(), 3);
    stage.release(None);
    assert!(cluster.stop().success());
    stage.wait_until_nothing_is_claimed();
}

#[test]
fn a_rolling_restart_lets_the_old_worker_finish_and_then_go() {
    let stage = Stage::new();
    stage
        .app
        .write("cluster.toml", "quiet_signal = 'TSTP'\nready = 'notify'\ndrain_timeout = '1h'");
    let cluster = stage.supervise(&["default"], &[]);
    stage.push("default", "Hold", &["a"]);
    stage.wait_for("start", 1);
    std::thread::scope(|scope| {
        let restart = scope.spawn(|| stage.app.ctl(&["restart"]).succeeds());
        cluster.wait_for_event("quiet: fetching no more");
        stage.push("default", "Note", &["b"]);
        stage.wait_for("end", 1);
        stage.release(None);
        restart.join().unwrap();
    });
    let ends = stage.records("end");
    assert!(ends.len() == 2 && ends[0].1 != ends[1].1, "{ends:?}");
    assert_eq!(stage.names("start"), ["a", "b"]);
}

#[test]
fn a_worker_that_is_started_quiet_never_fetches() {
    let stage = Stage::new();
    stage.push("default", "Note", &["a"]);
    stage.app.write("report.quiet", "");
    let mut worker = crate::stage::working(stage.puppet(&[]).env("CLUSTER_REPORT_FILE", "report"));
    until("a quiet report", || stage.app.read("report").contains(r#""quiet":true"#));
    assert!(worker.stop().success());
    assert!(stage.names("start").is_empty());
    assert!(stage.app.read("report").lines().next().unwrap().contains(r#""claims":[]"#));
}
