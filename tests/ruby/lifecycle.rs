//! Sidekiq under the memory watchdog and in a rolling restart.

use cluster_test_support::{App, is_alive, run, tool, until};
use serde_json::json;

use crate::shop::{Shop, names, pid};

#[test]
fn a_leaking_worker_is_named_with_its_job_and_leaves_once_that_is_done() {
    let shop = Shop::plain();
    let mut command = shop.cluster(&["default"]);
    for (name, value) in [
        ("MAX_RSS", "150000"),
        ("GRACE_TIME", "1"),
        ("CHECK_INTERVAL", "1"),
        ("SHUTDOWN_WAIT", "600"),
    ] {
        command.env(format!("SIDEKIQ_MEMORY_KILLER_{name}"), value);
    }
    let cluster = App::launch(&shop, &mut command).ready();
    let leaker = cluster.workers()[0];
    let jid = shop.redis.enqueue("default", "Leak", json!(["leak", 200]));

    let event = cluster.wait_for_event("rss memory limit exceeded");
    assert_eq!(event["running_jobs"][0]["jid"], jid);
    assert_eq!(event["running_jobs"][0]["worker_class"], "Leak");
    cluster.nth_ready_worker(2);
    cluster.wait_for_line("Terminating quiet");
    assert!(is_alive(leaker));
    shop.release();
    until("the leaker's exit", || !is_alive(leaker));
    assert_eq!(shop.journal("done").iter().map(pid).collect::<Vec<_>>(), [leaker]);
}

#[test]
fn preloaded_memory_does_not_count_against_a_fork_until_it_is_dirtied() {
    let shop = Shop::plain_with(
        "BALLAST = Array.new(30) { 'x' * (10 << 20) }
         class Dirty
           include Sidekiq::Job
           def perform = BALLAST.first(25).each { |chunk| chunk.tr!('x', 'y') }
         end",
    );
    shop.write(
        "cluster.toml",
        "[memory]\nmeasure = \"uss\"\nhard_limit = \"200MB\"\ncheck_interval = \"200ms\"\n",
    );
    let cluster = shop.start(&["--start", "fork", "idle", "dirty"]);
    let workers = cluster.workers();
    shop.redis.enqueue("dirty", "Dirty", json!([]));
    cluster.nth_ready_worker(3);
    until("the dirty worker's exit", || !is_alive(workers[1]));
    assert_eq!(cluster.workers()[0], workers[0]);
}

#[test]
fn a_rolling_restart_loads_new_code_and_keeps_the_old_workers_if_it_is_broken() {
    let release = |name: &str| {
        format!(
            "class Version
               include Sidekiq::Job
               def perform = Journal.write(:version, '{name}')
             end"
        )
    };
    for start in ["spawn", "fork"] {
        let shop = Shop::plain_with(&release("old"));
        let cluster = shop.start(&["--start", start, "default"]);
        let old = cluster.workers();
        shop.enqueue("default", "Hold", "across the deploy");
        shop.wait_for_journal("start", 1);

        shop.deploy("raise 'a broken release'");
        shop.ctl(&["restart"]).fails(1);
        assert_eq!(cluster.workers(), old);

        shop.deploy(&release("new"));
        std::thread::scope(|scope| {
            let restart = scope.spawn(|| shop.ctl(&["restart"]).succeeds());
            cluster.wait_for_line("Every thread is quiet");
            shop.redis.enqueue("default", "Version", json!([]));
            assert_eq!(names(&shop.wait_for_journal("version", 1)), ["new"]);
            shop.release();
            restart.join().unwrap();
        });
        assert_eq!(shop.journal("done").iter().map(pid).collect::<Vec<_>>(), old);
        assert_eq!(shop.journal("start").len(), 1);
    }
}

#[test]
fn stop_in_sidekiqs_web_ui_replaces_that_worker_but_a_term_from_a_job_is_a_failure() {
    let shop = Shop::plain_with(
        "class Quit
           include Sidekiq::Worker
           def perform(*) = Process.kill('TERM', Process.pid)
         end",
    );
    let mut cluster = shop.start(&["default"]);
    until("its heartbeat", || shop.redis.count(&["SCARD", "processes"]) == 1);
    let identity = shop.redis.cli(&["SMEMBERS", "processes"]);
    assert!(
        shop.redis.cli(&["HGET", &identity, "info"]).contains(r#""cluster":{"group":"default""#)
    );
    let mut web_ui = tool("ruby");
    web_ui.args(["-rsidekiq/api", "-e", "Sidekiq::ProcessSet.new.each(&:stop!)"]);
    run(web_ui.env("REDIS_URL", shop.redis.url())).succeeds();
    cluster.nth_ready_worker(2);
    cluster.wait_for_event("worker stopped");
    assert_eq!(json!(cluster.status().workers[0].restarts), json!({ "request": 1 }));

    shop.enqueue("default", "Quit", "");
    assert_eq!(cluster.wait().code(), Some(1));
}
