//! Settings, as they arrive in a running cluster.

use cluster_protocol::control::{Measure, MemoryLimit};
use cluster_test_support::{Redis, app, eventually};
use serde_json::json;

use crate::{app_with_catalog, cluster};

/// Prints its environment, each line after its group's name.
const PRINT_ENV: &str = "#!/bin/sh\nenv | sed \"s/^/$CLUSTER_GROUP /\"; exec sleep 600";

#[test]
fn each_group_has_its_own_environment_and_redis() {
    let (app, shared, own) = (app_with_catalog(), Redis::start(), Redis::start());
    app.write("etc/print", PRINT_ENV);
    let config = format!(
        "command = './print'\nenv = {{ A = 1, B = 'top' }}\n\
         [[group]]\nname = 'mail'\nqueues = 'mailers,cronjob:prune'\nenv.B = 'own'\n\
         [[group]]\nname = 'far'\nqueues = 'merge'\nredis_url = '{}'",
        own.url()
    );
    app.write("etc/cluster.toml", config);
    let cluster =
        app.launch(app.cluster(&["-C", "etc/cluster.toml"]).env("REDIS_URL", shared.url()));
    for line in [
        "mail A=1",
        "mail B=own",
        "mail ENABLE_SIDEKIQ_CLUSTER=1",
        "mail RAILS_ENV=development",
        "mail CLUSTER_QUEUES=mailers,cronjob:prune",
        "mail CLUSTER_CONCURRENCY=3",
        "mail CLUSTER_FEATURE_CATEGORIES=email,importers",
        &format!("mail REDIS_URL={}", shared.url()),
        "far B=top",
        &format!("far REDIS_URL={}", own.url()),
    ] {
        cluster.wait_for_line(line);
    }
}

#[test]
fn memory_variables_win_over_the_config() {
    let app = app!();
    app.write("cluster.toml", "[memory]\nsoft_limit = '1GB'\nhard_limit = '2GB'\nmeasure = 'uss'");
    let limit = |soft_bytes, hard_bytes| {
        Some(MemoryLimit { measure: Measure::Uss, soft_bytes, hard_bytes: Some(hard_bytes) })
    };
    for (name, value, expected) in [
        ("SIDEKIQ_MEMORY_KILLER_MAX_RSS", "", limit(Some(1 << 30), 2 << 30)),
        ("SIDEKIQ_MEMORY_KILLER_MAX_RSS", "500000", limit(Some(512_000_000), 2 << 30)),
        ("SIDEKIQ_MEMORY_KILLER_MAX_RSS", "0", limit(None, 2 << 30)),
        ("SIDEKIQ_MEMORY_KILLER_HARD_LIMIT_RSS", "3145728", limit(Some(1 << 30), 3 << 30)),
        ("SIDEKIQ_MAXMEM_MB", "300", limit(Some(300 << 20), 2 << 30)),
        ("GITLAB_MEMORY_WATCHDOG_ENABLED", "false", None),
    ] {
        let mut cluster =
            app.launch(app.cluster(&["a", "--", "sleep", "600"]).env(name, value)).ready();
        assert_eq!(cluster.status().groups[0].memory_limit, expected, "{name}={value}");
        cluster.stop();
    }
}

#[test]
fn ten_thousand_queues_reach_one_worker() {
    let app = app!();
    let catalog: String =
        (0..10_000).map(|n| format!("- a_queue_with_a_long_name_{n}\n")).collect();
    app.write("queues.yml", catalog);
    app.write("worker", "#!/bin/sh\necho \"$# arguments, $2\"; exec sleep 600");
    let all = ["*", "--catalog", "queues.yml"];

    let error = cluster(&app, &[&all[..], &["--", "./worker", "{queues}"]].concat()).fails(2);
    assert!(error.contains("CLUSTER_QUEUES_FILE"), "{error}");

    let flags = ["--worker", "sidekiq", "--", "./worker"];
    let cluster = app.launch(&mut app.cluster(&[&all[..], &flags].concat()));
    cluster.wait_for_line("10002 arguments, -gqueues:a_queue_with_a_long_name_0 and 9999 more");
}

#[test]
fn sidekiq_finds_its_queues_in_the_private_redis_of_an_earlier_run() {
    let app = app!();
    app.write(
        "app.rb",
        "class Note; include Sidekiq::Worker; def perform(t) = File.write('note', t); end",
    );
    let mut first = app.start(&["a", "--redis-url", "private", "--", "sleep", "600"]);
    app.ctl(&["enqueue", "Note", &json!(["kept"]).to_string(), "--queue", "late"]).succeeds();
    assert!(first.stop().success());

    let second = app.start(&["*", "--redis-url", "private", "-r", "app.rb"]);
    assert_eq!(second.status().groups[0].queues, ["default", "late"]);
    assert_eq!(eventually("the note", || Some(app.read("note")).filter(|t| !t.is_empty())), "kept");
}
