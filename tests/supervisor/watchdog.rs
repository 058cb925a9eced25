use cluster_test_support::{Cluster, Signal, app, is_alive, signal, until};
use serde_json::json;

use crate::puppet::{self, Puppeteer};

const BREACH: &str = "rss memory limit exceeded";

fn strikes(cluster: &Cluster) -> u32 {
    cluster.status().workers[0].strikes
}

#[test]
fn a_worker_over_gitlabs_limit_finishes_its_job_and_is_replaced_alone() {
    let app = puppet::app(2, "");
    let limits = [
        ("MAX_RSS", "100000"),
        ("GRACE_TIME", "1"),
        ("CHECK_INTERVAL", "1"),
        ("SHUTDOWN_WAIT", "600"),
    ];
    let limits = limits.map(|(name, value)| (format!("SIDEKIQ_MEMORY_KILLER_{name}"), value));
    let mut cluster = app.launch(app.cluster(&[]).envs(limits)).ready();
    let [sibling, leaky] = cluster.workers()[..] else { panic!("two workers") };
    cluster.tell(leaky, "trap('ALRM') { finish_jobs }; start_job 'abc'; grow 120");

    let event = cluster.hear(leaky, BREACH);
    assert_eq!(
        [&event["severity"], &event["worker_id"], &event["message"]],
        ["WARN", "sidekiq_1", BREACH]
    );
    assert_eq!(event["memwd_max_rss_bytes"], 102_400_000);
    assert_eq!([&event["memwd_max_strikes"], &event["memwd_sleep_time_s"]], [1, 1]);
    assert!(event["memwd_rss_bytes"].as_u64() > Some(120 << 20) && event["time"].is_string());
    assert!(event["memwd_cur_strikes"].as_u64() > Some(1));
    assert_eq!(event["running_jobs"], json!([{"jid": "abc", "worker_class": "SlowJob"}]));

    let replacement = cluster.nth_ready_worker(3);
    cluster.hear(leaky, "puppet got TSTP");
    assert!(cluster.events("puppet got TERM").is_empty());
    signal(leaky, Signal::SIGALRM);
    cluster.hear(leaky, "worker stopped");
    assert_eq!(cluster.workers(), [sibling, replacement]);
    assert_eq!(cluster.status().workers[1].restarts["memory"], 1);
    assert!(cluster.stop().success());
}

#[test]
fn a_short_spike_is_forgiven() {
    let app = puppet::app(1, "memory = { soft_limit = '100MB', check_interval = '50ms' }");
    let cluster = app.start(&[]);
    let worker = cluster.workers()[0];
    cluster.tell(worker, "grow 120");
    until("a strike", || strikes(&cluster) > 0);
    cluster.tell(worker, "shrink");
    until("the strikes are cancelled", || strikes(&cluster) == 0);
    assert_eq!(cluster.workers(), [worker]);
}

#[test]
fn a_worker_over_the_hard_limit_that_hangs_on_exit_is_killed() {
    let memory =
        "memory = { hard_limit = '100MB', check_interval = '50ms', shutdown_wait = '200ms' }";
    let app = puppet::app(1, &format!("timeout = 1\n{memory}"));
    let mut cluster = app.start(&[]);
    let worker = cluster.workers()[0];
    cluster.tell(worker, "ignore_term; start_job 'endless'; grow 120");
    for step in [BREACH, "puppet got TERM", "did not stop in time", "worker stopped"] {
        cluster.hear(worker, step);
    }
    let replacement = cluster.nth_ready_worker(2);
    assert_eq!(cluster.workers(), [replacement]);
    assert!(cluster.stop().success());
}

#[test]
fn a_limit_below_the_boot_size_draws_a_warning_and_a_reprieve() {
    let app = puppet::app(
        1,
        "memory = { hard_limit = '1MB', soft_limit = '900KB', check_interval = '20ms' }",
    );
    let cluster = app.start(&[]);
    let second = cluster.nth_ready_worker(2);
    cluster.hear(second, "raise the limit if it is below the boot size");
    until("further checks that spare it", || {
        cluster
            .status()
            .workers
            .iter()
            .any(|worker| worker.pid == Some(second) && worker.strikes > 5)
    });
    assert_eq!(cluster.events(BREACH).len(), 1);
}

#[test]
fn legacy_mode_checks_after_each_job() {
    let app =
        puppet::app(1, "memory = { soft_limit = '100MB', check_interval = '1h', grace_time = 0 }");
    let cluster = app.launch(app.cluster(&[]).env("SIDEKIQ_DAEMON_MEMORY_KILLER", "0")).ready();
    let worker = cluster.workers()[0];
    cluster.tell(worker, "grow 120; finish_jobs if ENV['CLUSTER_NUDGE_AFTER_JOBS']");
    cluster.hear(worker, BREACH);
}

#[test]
fn subprocesses_count_only_on_request_and_shared_pages_not_under_uss() {
    let memory =
        |extra| format!("memory = {{ soft_limit = '150MB', check_interval = '20ms', {extra} }}");
    let groups =
        [("own", "subprocesses = false"), ("unique", "subprocesses = true, measure = 'uss'")];
    let groups = groups.map(|(name, extra)| {
        format!("[[group]]\nname = '{name}'\nqueues = 'q'\n{}", memory(extra))
    });
    let app = puppet::app(1, &format!("{}\n{}", memory("subprocesses = true"), groups.join("\n")));
    let cluster = app.start(&[]);
    let workers = cluster.workers();
    for worker in &workers {
        cluster.tell(*worker, "grow 100; fork { sleep }");
    }
    let all_strikes = || cluster.status().workers.iter().map(|w| w.strikes).collect::<Vec<_>>();
    until("strikes for the sum of resident sizes", || all_strikes()[2] > 2);
    assert_eq!(all_strikes()[..2], [0, 0]);

    cluster.tell(workers[1], "grow 200");
    until("strikes for private memory", || all_strikes()[1] > 0);
}

#[test]
fn an_old_plain_command_is_replaced_without_a_quiet_signal() {
    let app = app!();
    app.write("cluster.toml", "max_age = '500ms'");
    app.write(
        "work",
        "#!/bin/sh\ntrap 'echo quieted' TSTP; trap 'echo ended; exit' TERM; sleep 600 & wait",
    );
    let cluster = app.start(&["a", "--", "./work"]);
    let first = cluster.nth_ready_worker(1);
    cluster.hear(first, "maximum age");
    cluster.wait_for_line("ended");
    until("it is gone", || !is_alive(first));
    assert!(!cluster.output().contains("quieted"));
    assert!(cluster.status().workers[0].restarts["age"] >= 1);
}
