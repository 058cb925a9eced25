//! Memory that is slow or impossible to measure, and memory that runs out.

use cluster_test_support::{Signal, app, signal, through, tool};

use crate::puppet::{self, Puppeteer};

#[test]
fn checks_that_outlast_their_interval_do_not_keep_a_stop_waiting() {
    let memory =
        "{ soft_limit = '50MB', measure = 'uss', grace_time = '1h', check_interval = '1us' }";
    let app = puppet::app(2, &format!("memory = {memory}"));
    let mut cluster = app.start(&[]);
    cluster.workers().into_iter().for_each(|pid| cluster.tell(pid, "grow 200"));
    assert!(cluster.stop().success());
}

/// Without capabilities, not even root may look into a process that is not dumpable.
#[test]
fn rss_stands_in_for_a_measure_that_cannot_be_read() {
    let app = app!();
    app.write(
        "cluster.toml",
        "[memory]\nhard_limit = '40MB'\nmeasure = 'uss'\ncheck_interval = 0.1",
    );
    let hog = "import ctypes, time; ctypes.CDLL(None).prctl(4, 0); b = b'x' * (80 << 20); time.sleep(600)";
    let command = app.cluster(&["q", "--", "/usr/bin/python3", "-c", hog]);
    let options = ["--map-root-user", "setpriv", "--bounding-set=-all", "--inh-caps=-all"];
    let cluster = app.launch(&mut through("unshare", &options, &command));
    cluster.wait_for_event("so its RSS counts against the limit instead");
    cluster.wait_for_event("rss memory limit exceeded");
}

/// The kernel's count is shown to `cluster` in a mount namespace, so no real cgroup is needed.
#[test]
fn a_kill_is_put_down_to_memory_only_if_the_kernel_has_counted_one() {
    let app = app!();
    app.write("cgroup/memory.events", "oom 3\noom_kill 3\n");
    app.write("own", "0::/\n");
    tool("mount");
    let script =
        "mount --bind cgroup /sys/fs/cgroup; mount --bind own /proc/$$/cgroup; exec \"$@\"";
    let command = app.cluster(&["q", "--on-exit", "restart", "--", "sleep", "600"]);
    let options = ["--map-root-user", "--mount", "sh", "-ec", script, "sh"];
    let cluster = app.launch(&mut through("unshare", &options, &command)).ready();
    for (round, count, is_named) in [(1, 3, false), (2, 4, true), (3, 4, false)] {
        let worker = cluster.nth_ready_worker(round);
        app.write("cgroup/memory.events", format!("oom {count}\noom_kill {count}\n"));
        signal(worker, Signal::SIGKILL);
        let event = cluster.hear(worker, "was killed by SIGKILL");
        assert_eq!(event["message"].as_str().unwrap().contains("out of memory"), is_named);
    }
}
