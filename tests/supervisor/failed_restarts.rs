//! A restart that fails, or cannot find something out, changes nothing.

use cluster_test_support::{App, Redis, Signal, app, signal, until};

use crate::puppet::{self, Puppeteer};

fn set_limit(app: &App, redis: &Redis, limit: u32, more: &str) {
    let head = format!("on_exit = 'restart'\nredis_url = '{}'", redis.url());
    let queue = format!("[[queue]]\nname = 'q'\nlimit = {limit}");
    app.write("cluster.toml", format!("{head}\n{queue}\n[[group]]\nqueues = 'q'\n{more}"));
}

#[test]
fn the_old_limit_holds_for_a_crash_replacement_and_for_workers_already_replaced() {
    let (app, redis) = (app!(), Redis::start());
    let limit = || redis.cli(&["GET", "limit_fetch:limit:q"]);
    let other =
        |script: &str| format!("[[group]]\nqueues = 'z'\ncommand = ['sh', '-c', '{script}']");
    set_limit(&app, &redis, 5, &other("exec sleep 600"));
    let cluster = app.start(&[]);
    let catalog = app.read(".cluster/catalog.json");

    set_limit(&app, &redis, 0, &other("exit 1"));
    app.ctl(&["restart", "typo"]).fails(1);
    signal(cluster.workers()[0], Signal::SIGKILL);
    cluster.nth_ready_worker(3);
    assert_eq!(limit(), "5");

    assert!(app.ctl(&["restart"]).fails(1).contains("go back to the old plan"));
    cluster.nth_ready_worker(5);
    until("the old limit", || limit() == "5");
    assert_eq!(app.read(".cluster/catalog.json"), catalog);
}

#[test]
fn a_redis_that_cannot_list_its_queues_fails_the_restart() {
    let (app, mut redis) = (app!(), Redis::start());
    redis.cli(&["SADD", "queues", "mail"]);
    let cluster = app.start(&["*", "--redis-url", &redis.url(), "--", "sleep", "600"]);
    redis.kill();
    assert!(app.ctl(&["restart"]).fails(1).contains("only the queue `default` is known"));
    assert_eq!(cluster.status().groups[0].queues, ["default", "mail"]);
}

#[test]
fn a_file_that_has_gone_or_cannot_be_rendered_fails_the_restart() {
    let (app, redis) = (app!(), Redis::start());
    let files = [
        ("cluster.toml", "timeout = 1"),
        ("config/sidekiq.yml", ":queues: [a, b]"),
        ("Gemfile", ""),
    ];
    files.iter().for_each(|(name, text)| drop(app.write(name, text)));
    let cluster = app.start(&["*", "--redis-url", &redis.url(), "--", "sleep", "600"]);
    for (name, text) in files {
        std::fs::remove_file(app.path().join(name)).unwrap();
        assert!(app.ctl(&["restart"]).fails(1).contains(&format!("{name} has gone")));
        app.write(name, text);
    }
    app.write("config/sidekiq.yml", ":queues: [a, <%= raise %>]");
    assert!(app.ctl(&["restart"]).fails(1).contains("its ERB was not run"));
    assert_eq!(cluster.status().groups[0].queues, ["a", "b"]);
}

#[test]
fn scaling_does_not_wait_for_another_groups_drain() {
    let app = puppet::app(1, "drain_timeout = 600\n[[group]]\nname = 'other'\nqueues = 'b'");
    let cluster = app.start(&[]);
    let busy = cluster.workers()[1];
    cluster.tell(busy, "start_job 'long'");
    let _restart =
        cluster_test_support::Process::spawn(app.command("clusterctl").args(["restart", "main"]));
    cluster.hear(busy, "worker draining");
    assert!(app.ctl(&["scale", "other", "2"]).succeeds().contains("group other scaled to 2"));
    assert!(cluster.events("rolling restart finished").is_empty());
}

#[test]
fn a_fork_that_comes_after_its_deadline_is_killed() {
    let (app, redis) = (app!(), Redis::start());
    app.write("cluster.toml", "on_exit = 'restart'\nstart = 'fork'\nboot_timeout = 3");
    let cluster = app.start(&["q", "--redis-url", &redis.url()]);
    let mold = cluster.service("mold");
    signal(mold, Signal::SIGSTOP);
    signal(cluster.workers()[0], Signal::SIGKILL);
    cluster.wait_for_event("boot_timeout");
    signal(mold, Signal::SIGCONT);
    let late = puppet::pid(&cluster.wait_for_event("its mold forked after the deadline"));
    until("its end", || !cluster_test_support::is_alive(late));
    assert_ne!(cluster.nth_ready_worker(2), late);
}
