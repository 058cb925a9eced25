//! `--on-exit restart`, and hung workers.

use std::fs;

use cluster_protocol::control::ChildState;
use cluster_test_support::{Signal, app, free_port, is_alive, signal, until};

use crate::puppet::{self, Puppeteer};

#[test]
fn only_the_dead_child_is_replaced() {
    let app = puppet::app(2, "on_exit = 'restart'\nredis_url = 'private'");
    let mut cluster = app.start(&[&format!("--metrics-listen=127.0.0.1:{}", free_port())]);
    let [victim, sibling] = cluster.workers()[..] else { panic!("two workers") };
    signal(victim, Signal::SIGKILL);
    let replacement = cluster.nth_ready_worker(3);
    for service in ["exporter", "redis", "guard"] {
        signal(cluster.service(service), Signal::SIGKILL);
        cluster.wait_for_events(&format!("{service} ready"), 2);
    }
    assert_eq!(cluster.workers(), [replacement, sibling]);
    assert_eq!(cluster.status().workers[0].restarts["crash"], 1);
    assert!(cluster.stop().success());
}

#[test]
fn failing_workers_back_off_and_return_unaided() {
    let app = puppet::app(1, "on_exit = 'restart'");
    let cluster = app.start(&[]);
    let broken = app.write("boot.rb", "exit!(1)");
    signal(cluster.workers()[0], Signal::SIGKILL);
    let retries = cluster.wait_for_events("will be replaced", 3);
    let delays: Vec<f64> =
        retries.iter().map(|event| event["delay_seconds"].as_f64().unwrap()).collect();
    assert_eq!(delays[..3], [0.0, 0.5, 1.0]);

    fs::remove_file(broken).unwrap();
    let recovered = cluster.nth_ready_worker(2);
    assert_eq!(cluster.workers(), [recovered]);
}

#[test]
fn a_command_that_has_gone_missing_is_retried() {
    let app = app!();
    let script = "#!/bin/sh\necho working; exec sleep 600";
    let work = app.write("work", script);
    let cluster = app.start(&["--on-exit", "restart", "a", "--", "./work"]);
    cluster.wait_for_line("working");
    fs::remove_file(work).unwrap();
    signal(cluster.workers()[0], Signal::SIGKILL);
    cluster.wait_for_event("could not be started: cannot run ./work");
    app.write("work", script);
    cluster.nth_ready_worker(2);
}

#[test]
fn a_frozen_worker_is_found_and_a_busy_one_left_alone() {
    let app = puppet::app(2, "on_exit = 'restart'\nhang_timeout = '3s'");
    let cluster = app.start(&[]);
    let [frozen, busy] = cluster.workers()[..] else { panic!("two workers") };
    cluster.tell(busy, "start_job 'long'");
    signal(frozen, Signal::SIGSTOP);

    cluster.hear(frozen, "is hung");
    let replacement = cluster.nth_ready_worker(3);
    until("the frozen one is gone", || !is_alive(frozen));
    let workers = cluster.status().workers;
    assert_eq!((workers[0].pid, workers[0].restarts["hung"]), (Some(replacement), 1));
    assert_eq!((workers[1].pid, workers[1].state), (Some(busy), ChildState::Ready));
}

#[test]
fn a_command_that_stops_pinging_ends_the_cluster_by_default() {
    let app = puppet::app(1, "hang_timeout = '1s'");
    app.write("boot.rb", "say ENV['WATCHDOG_USEC']; notify \"READY=1\\nWATCHDOG=1\"");
    let mut cluster = app.start(&[]);
    cluster.wait_for_event("puppet 1000000");
    assert_eq!(cluster.wait().code(), Some(1));
    cluster.wait_for_event("is hung: silent for 1s");
}
