//! `clusterctl`, and the socket that it talks to.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use cluster_test_support::{Process, app};
use serde_json::Value;

use crate::puppet::{self, Puppeteer};

#[test]
fn status_shows_each_worker_as_a_table_or_json() {
    let app = puppet::app(2, "concurrency = 5");
    let cluster = app.start(&[]);
    let busy = cluster.workers()[1];
    cluster.tell(busy, "start_job 'abc'; report");

    let table = app.ctl(&["status"]).succeeds();
    let rows: Vec<Vec<&str>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows[2], ["GROUP", "ID", "PID", "STATE", "UPTIME", "MEMORY", "BUSY", "RESTARTS"]);
    assert_eq!(rows[4][..4], ["main", "1", &busy.to_string(), "ready"]);
    assert_eq!(rows[4][6..], ["MB", "1/5", "0"]);

    let json: Value = serde_json::from_str(&app.ctl(&["status", "--json"]).succeeds()).unwrap();
    let worker = &json["workers"][1];
    assert_eq!((&worker["pid"], &worker["busy"]), (&busy.into(), &1.into()));
    assert_eq!(worker["running_jobs"][0]["jid"], "abc");
    assert!(worker["memory_bytes"]["rss"].as_u64() > Some(1 << 20));
}

#[test]
fn watch_follows_the_cluster_and_stop_waits_for_its_end() {
    let app = puppet::app(1, "pidfile = 'pid'");
    let mut cluster = app.start(&[]);
    let watch = Process::spawn(app.command("clusterctl").args(["status", "--watch"]));
    watch.wait_for_line("cluster running");
    app.ctl(&["quiet"]).succeeds();
    watch.wait_for_line("cluster quiet");

    let worker = cluster.workers()[0];
    app.write("cluster.toml", "a config that is broken by now");
    assert_eq!(app.ctl(&["stop"]).succeeds(), "stopped\n");
    assert!(!cluster_test_support::is_alive(worker) && app.read("pid").is_empty());
    assert!(cluster.wait().success());
}

#[test]
fn without_a_cluster_it_says_where_it_looked() {
    let app = app!();
    let stderr = app.ctl(&["status"]).fails(1);
    assert!(stderr.contains("no cluster is running"), "{stderr}");
    assert!(stderr.contains(app.state_dir().path().to_str().unwrap()), "{stderr}");
}

#[test]
fn slow_silent_and_garbled_clients_stall_nothing() {
    let app = app!();
    // A status far larger than a socket's buffer.
    let queues: Vec<String> = (0..8000).map(|n| format!("- queue_{n:064}\n")).collect();
    app.write("queues.yml", queues.concat());
    let mut cluster = app.start(&["--catalog", "queues.yml", "*", "--", "sleep", "600"]);
    let send = |bytes: &[u8]| {
        let mut client = UnixStream::connect(app.path().join(".cluster/control.sock")).unwrap();
        // The parent hangs up on an endless line.
        let _ = client.write_all(bytes);
        client
    };
    let _never_reads = send(b"{\"verb\":\"status\"}\n");
    let _dawdlers: Vec<UnixStream> = (0..100).map(|n| send(&b"{\"verb\":"[..n % 9])).collect();
    for garbage in [&b"\xff\xfe\0\n"[..], b"{\"verb\":\"explode\"}\n", &[b'['; 1 << 20]] {
        let mut answer = Vec::new();
        let _ = send(garbage).read_to_end(&mut answer);
        assert_eq!(serde_json::from_slice::<Value>(&answer).unwrap()["reply"], "failed");
    }
    assert_eq!(cluster.status().groups[0].queues.len(), 8000);
    assert!(cluster.stop().success());
}
