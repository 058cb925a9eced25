//! The exporter against just a Redis.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use cluster_test_support::{
    App, PATIENCE, Process, Redis, Scrape, Signal, free_port, http_get, run, signal, until,
};
use serde_json::json;

use crate::assert_well_formed;

fn app() -> App {
    App::beside(env!("CARGO_BIN_EXE_cluster-exporter"))
}

fn start(app: &App, redis: &Redis, args: &[&str]) -> (Process, u16) {
    let port = free_port();
    let mut command = app.command("cluster-exporter");
    command.env("REDIS_URL", redis.url()).args(["--listen", &port.to_string()]).args(args);
    let exporter = Process::spawn(&mut command);
    exporter.wait_for_event("serving metrics");
    (exporter, port)
}

fn push_to_many_queues(redis: &Redis, count: u32) {
    let script = "for n = 1, ARGV[1] do
        local name = string.rep('q', 150) .. n
        redis.call('SADD', 'queues', name)
        redis.call('LPUSH', 'queue:' .. name, '{}')
    end";
    redis.cli(&["EVAL", script, "0", &count.to_string()]);
}

#[test]
fn it_reports_what_redis_holds_and_stops_cleanly() {
    let (app, redis) = (app(), Redis::start());
    app.write("queues.yml", "- {name: mail, urgency: high}\n- {name: unused}");
    for queue in ["mail", "mail", "odd\"\n\\name"] {
        redis.enqueue(queue, "Job", json!([]));
    }
    redis.cli(&["MSET", "stat:processed", "9", "stat:failed", "4", "limit_fetch:limit:mail", "0"]);
    redis.cli(&["SET", "limit_fetch:pause:mail", "1"]);
    redis.cli(&["ZADD", "dead", "1", "a", "2", "b"]);
    let health = free_port();
    let args = ["--catalog", "queues.yml", "--health-listen", &health.to_string()];
    let (mut exporter, port) = start(&app, &redis, &args);

    let scrape = Scrape::when(port, "cluster_redis_up", 1.0);
    assert_well_formed(&app, &scrape);
    scrape.assert(&[
        ("sidekiq_processed_jobs_total", 9.0),
        ("sidekiq_failed_jobs_total", 4.0),
        ("sidekiq_dead_jobs", 2.0),
        ("sidekiq_enqueued_jobs", 3.0),
        (r#"sidekiq_queue_enqueued_jobs name="mail""#, 2.0),
        (r#"sidekiq_queue_enqueued_jobs name="unused""#, 0.0),
        (r#"sidekiq_queue_enqueued_jobs name="odd\"\n\\name""#, 1.0),
        (r#"cluster_queue_info name="mail" urgency="high""#, 1.0),
        (r#"cluster_queue_limit name="mail""#, 0.0),
        ("cluster_queue_paused", 1.0),
    ]);
    assert_eq!(scrape.sum(r#"cluster_queue_limit name="unused""#), None);
    until("readiness", || http_get(health, "/readiness").0 == 200);
    assert_eq!(http_get(health, "/metrics").0, 404);
    assert!(exporter.stop().success());
}

#[test]
fn held_jobs_count_for_their_queue_and_their_class() {
    let (app, redis) = (app(), Redis::start());
    redis.cli(&["SADD", "queues", "q"]);
    redis.cli(&["HSET", "cluster:holding", "q", "Flood"]);
    redis.cli(&["LPUSH", "cluster:held:Flood q", "{}", "{}"]);
    redis.cli(&["HSET", "cluster:rules", "pause:Flood", "forever", "rate:Slow", "30/60000"]);
    let (_exporter, port) = start(&app, &redis, &[]);
    let scrape = Scrape::when(port, "cluster_redis_up", 1.0);
    assert_well_formed(&app, &scrape);
    scrape.assert(&[
        (r#"cluster_queue_held_jobs name="q""#, 2.0),
        (r#"cluster_class_held_jobs worker="Flood""#, 2.0),
        ("cluster_class_paused", 1.0),
        (r#"cluster_class_rate_per_second worker="Slow""#, 0.5),
    ]);
}

#[test]
fn a_dead_or_frozen_redis_is_reported_as_down_until_it_is_back() {
    let (app, mut redis) = (app(), Redis::start());
    let (exporter, port) = start(&app, &redis, &[]);
    let assert_down = || {
        let scrape = Scrape::of(port);
        scrape.assert(&[("cluster_redis_up", 0.0)]);
        assert_eq!(scrape.sum("sidekiq_enqueued_jobs"), None, "stale values");
        assert_eq!([http_get(port, "/liveness").0, http_get(port, "/readiness").0], [200, 503]);
    };
    Scrape::when(port, "cluster_redis_up", 1.0);

    redis.kill();
    assert_down();
    redis.revive();
    Scrape::when(port, "cluster_redis_up", 1.0);
    exporter.wait_for_event("exporter reads Redis again");

    signal(redis.pid(), Signal::SIGSTOP);
    assert_down();
    signal(redis.pid(), Signal::SIGCONT);
    Scrape::when(port, "cluster_redis_up", 1.0);
}

#[test]
fn a_scrape_asks_the_same_of_redis_however_deep_the_queues_are() {
    let (app, redis) = (app(), Redis::start());
    let (_exporter, port) = start(&app, &redis, &[]);
    let bytes_sent = || {
        let stats = redis.cli(&["INFO", "stats"]);
        let line = stats.lines().find_map(|line| line.strip_prefix("total_net_output_bytes:"));
        line.unwrap().trim().parse::<u64>().unwrap()
    };
    let fill = "for n = 1, 50000 do
        redis.call('LPUSH', 'queue:deep', '{}') redis.call('ZADD', 'retry', n, n)
    end";
    redis.enqueue("deep", "Job", json!([]));
    redis.cli(&["EVAL", fill, "0"]);

    let before = bytes_sent();
    Scrape::when(port, "sidekiq_enqueued_jobs", 50_001.0);
    assert!(bytes_sent() - before < 50_000, "it read the jobs");
}

#[test]
fn queues_beyond_the_bound_are_folded_and_still_add_up() {
    let (app, redis) = (app(), Redis::start());
    push_to_many_queues(&redis, 2100);
    let (_exporter, port) = start(&app, &redis, &[]);
    Scrape::when(port, "cluster_redis_up", 1.0).assert(&[
        ("cluster_queue_info", 2001.0),
        ("cluster_folded_queues", 100.0),
        (r#"sidekiq_queue_enqueued_jobs name="(other)""#, 100.0),
        ("sidekiq_enqueued_jobs", 2100.0),
    ]);
}

#[test]
fn clients_that_neither_ask_nor_read_block_no_other() {
    let (app, redis) = (app(), Redis::start());
    push_to_many_queues(&redis, 2000);
    let (exporter, port) = start(&app, &redis, &[]);
    let connect = |request: &str| {
        let mut client = TcpStream::connect(("127.0.0.1", port)).unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        client.write_all(request.as_bytes()).unwrap();
        client
    };
    let mut silent: Vec<_> = (0..100).map(|_| connect("GET /metr")).collect();
    let _not_reading: Vec<_> = (0..2).map(|_| connect("GET /metrics HTTP/1.1\r\n\r\n")).collect();

    Scrape::when(port, "sidekiq_enqueued_jobs", 2000.0);
    let threads = std::fs::read_dir(format!("/proc/{}/task", exporter.pid())).unwrap().count();
    assert!(threads < 70, "{threads} threads");
    let oldest = silent[0].read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(oldest, Ok(0) | Err(ErrorKind::ConnectionReset)), "{oldest:?}");
}

#[test]
fn a_bad_start_names_the_cause_and_no_password() {
    let app = app();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let url = format!("redis://:hunter2@{address}");
    for (args, cause) in [
        (&[][..], "pass --redis-url or set REDIS_URL"),
        (&["--redis-url", "http://:hunter2@127.0.0.1"], "bad Redis URL"),
        (&["--redis-url", &url, "--listen", &address], "cannot listen on 127.0.0.1:"),
        (&["--redis-url", &url, "--catalog", "missing.yml"], "missing.yml"),
    ] {
        let error = run(app.command("cluster-exporter").args(args)).fails(2);
        assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
    }
}
