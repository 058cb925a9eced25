use cluster_protocol::control::{ChildState, ClusterState};
use cluster_test_support::{Signal, app, signal};

use crate::puppet::{self, Puppeteer};

const FORWARDED: [Signal; 5] =
    [Signal::SIGTTIN, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGHUP, Signal::SIGTSTP];

fn receipt(signal: Signal) -> String {
    format!("puppet got {}", &signal.as_str()[3..])
}

#[test]
fn signals_reach_every_worker_and_leave_the_parent_and_the_exporter_running() {
    let app = puppet::app(2, "");
    let listen = format!("--metrics-listen=127.0.0.1:{}", cluster_test_support::free_port());
    let mut cluster = app.start(&[&listen]);
    for forwarded in FORWARDED {
        cluster.signal(forwarded);
        for worker in cluster.workers() {
            cluster.hear(worker, &receipt(forwarded));
        }
    }
    let status = cluster.status();
    assert_eq!(status.state, ClusterState::Quiet);
    assert!(status.workers.iter().all(|worker| worker.state == ChildState::Quiet));
    assert!(cluster.stop().success());
}

#[test]
fn signals_are_held_back_until_a_worker_has_booted() {
    let app = puppet::app(1, "");
    app.write("boot.rb", "");
    let mut cluster = app.launch(&mut app.cluster(&[]));
    let worker = cluster.nth_booting(1);
    FORWARDED.into_iter().for_each(|forwarded| cluster.signal(forwarded));
    cluster.wait_for_events("signal received", FORWARDED.len());

    cluster.tell(worker, "ready");
    for forwarded in FORWARDED {
        cluster.hear(worker, &receipt(forwarded));
    }
    assert!(cluster.stop().success());
}

#[test]
fn a_worker_started_after_tstp_knows_before_its_first_fetch() {
    let app = puppet::app(1, "on_exit = 'restart'");
    app.write(
        "boot.rb",
        "say 'starts quiet' if File.exist?(ENV['CLUSTER_REPORT_FILE'] + '.quiet'); ready",
    );
    let cluster = app.start(&[]);
    app.ctl(&["quiet"]).succeeds();
    signal(cluster.workers()[0], Signal::SIGKILL);

    let replacement = cluster.nth_ready_worker(2);
    cluster.hear(replacement, "puppet starts quiet");
    cluster.hear(replacement, "puppet got TSTP");
    assert_eq!(cluster.events("puppet starts quiet").len(), 1);
}

#[test]
fn tstp_suspends_no_plain_command() {
    let app = app!();
    app.write(
        "work",
        "#!/bin/sh\ntrap 'echo awake' USR1; echo trapped; while :; do sleep 600 & wait; done",
    );
    let cluster = app.start(&["a", "--", "./work"]);
    cluster.wait_for_line("trapped");
    cluster.signal(Signal::SIGTSTP);
    cluster.wait_for_event("cluster quiet");
    cluster.signal(Signal::SIGUSR1);
    cluster.wait_for_line("awake");
}
