//! As PID 1, and under systemd.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use cluster_test_support::{PATIENCE, Signal, app, is_alive, signal, through};

use crate::puppet::{self, Puppeteer};

#[test]
fn as_pid_1_it_reaps_orphans_and_waits_for_the_slowest_worker() {
    let app = app!();
    app.write(
        "work",
        r#"#!/bin/sh
trap 'echo "draining $1"; [ $1 = 0 ] || { read line <release; touch drained; }; exit 0' TERM
orphan=$(true & echo $!)
while [ -e /proc/$orphan ]; do sleep 0.01; done
echo "orphan reaped under $PPID for $1"
sleep 600 & wait"#,
    );
    nix::unistd::mkfifo(&app.path().join("release"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let namespace = ["--map-root-user", "--pid", "--fork", "--mount-proc"];
    let command = app.cluster(&["a", "b", "--", "./work", "{worker_id}"]);
    let mut unshare = app.launch(&mut through("unshare", &namespace, &command)).ready();
    unshare.wait_for_line("orphan reaped under 1 for 0");
    unshare.wait_for_line("orphan reaped under 1 for 1");

    let parent_of =
        |pid| procfs::process::Process::new(pid).and_then(|p| p.stat()).map(|s| s.ppid).ok();
    let init =
        unshare.family().into_iter().find(|pid| parent_of(*pid) == Some(unshare.pid())).unwrap();
    signal(init, Signal::SIGTERM);
    unshare.wait_for_line("draining 1");
    unshare.wait_for_event("worker stopped");
    assert!(is_alive(init));

    app.write("release", "\n");
    assert!(unshare.wait().success());
    assert!(app.path().join("drained").exists());
}

#[test]
fn only_the_parent_talks_to_systemd() {
    let app = puppet::app(2, "");
    app.write("boot.rb", "");
    let name = format!("systemd-{}", app.path().display());
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let messages_until = |last: &str| {
        let mut messages = Vec::new();
        while messages.last().is_none_or(|message| message != last) {
            let mut buffer = [0; 256];
            let length =
                systemd.recv(&mut buffer).unwrap_or_else(|_| panic!("no {last} in {messages:?}"));
            messages.push(String::from_utf8_lossy(&buffer[..length]).into_owned());
        }
        messages
    };
    let mut command = app.cluster(&[]);
    let mut cluster =
        app.launch(command.env("NOTIFY_SOCKET", format!("@{name}")).env("WATCHDOG_USEC", "200000"));
    let [first, second] = [1, 2].map(|nth| cluster.nth_booting(nth));

    cluster.tell(first, "ready");
    let mut early = messages_until("STATUS=starting: 1 of 2 workers ready");
    early.extend(messages_until("WATCHDOG=1"));
    early.extend(messages_until("WATCHDOG=1"));
    assert!(!early.iter().any(|message| message.starts_with("READY")), "{early:?}");

    cluster.tell(second, "ready");
    messages_until("READY=1");
    messages_until("STATUS=running: 2 of 2 workers ready");
    cluster.signal(Signal::SIGTERM);
    messages_until("STOPPING=1");
    assert!(cluster.wait().success());
}
