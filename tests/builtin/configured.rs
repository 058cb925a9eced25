//! Capsules, limits and dynamic queues from `cluster.toml`.

use cluster_test_support::{App, Process, Redis, Signal, app, signal, until};
use serde_json::json;

use crate::lines;

/// Each job notes the queue that it came from, and its `REDIS_URL`.
const NOTE: &str = r#"
[job.Note]
command = ["sh", "-c", 'echo "$(jq -r .queue) $REDIS_URL" >>notes']
"#;

fn app_with(redis: &Redis, config: &str) -> App {
    let app = app!();
    app.write("cluster.toml", format!("redis_url = '{}'\n{config}\n{NOTE}", redis.url()));
    app
}

#[test]
fn capsules_have_their_own_queues_and_redis() {
    let (near, far) = (Redis::start(), Redis::start());
    let capsules = |table: &str| {
        format!(
            "[[{table}]]\nname = 'near'\nqueues = 'a'\nconcurrency = 1\n\
             [[{table}]]\nname = 'far'\nqueues = ['b']\nredis_url = '{}'\npool = 2",
            far.url()
        )
    };
    for is_alone in [false, true] {
        let in_group = format!("[[group]]\n{}", capsules("group.capsule"));
        let app = app_with(&near, &if is_alone { capsules("capsule") } else { in_group });
        let mut command = if is_alone { app.command("cluster-worker") } else { app.cluster(&[]) };
        near.enqueue("default", "Note", json!([]));
        near.enqueue("a", "Note", json!([]));
        far.enqueue("b", "Note", json!([]));
        let mut process = Process::spawn(&mut command);

        let mut notes = lines(&app, "notes", 2);
        notes.sort();
        assert_eq!(notes, [format!("a {}", near.url()), format!("b {}", far.url())]);
        assert!(process.stop().success());
    }
    assert_eq!(near.count(&["LLEN", "queue:default"]), 2);
}

#[test]
fn a_catch_all_leaves_a_capsules_queues_to_it() {
    let redis = Redis::start();
    let config = "queue = [{ name = 'a' }, { name = 'serial' }]\n\
                  [[capsule]]\nname = 'serial'\nqueues = 'serial'\nconcurrency = 1";
    let app = app_with(&redis, config);
    assert_eq!(app.start(&["*"]).status().groups[0].queues, ["a"]);
}

#[test]
fn configured_limits_hold_until_an_operator_lifts_them() {
    let redis = Redis::start();
    let app = app_with(
        &redis,
        "[[queue]]\nname = 'a'\nlimit = 0\n\
         [[queue]]\nname = 'b'\nprocess_limit = 2\nblocking = ['a']",
    );
    redis.enqueue("a", "Note", json!([]));
    redis.enqueue("b", "Note", json!([]));
    let _cluster = app.start(&["a,b"]);
    assert!(lines(&app, "notes", 1)[0].starts_with("b "));
    let table = app.ctl(&["queues", "b"]);
    assert!(
        table.stderr.is_empty() && table.stdout.contains("2/process  -       except a"),
        "{table:#?}"
    );
    assert_eq!(redis.count(&["LLEN", "queue:a"]), 1);

    app.ctl(&["limit", "a", "none"]).succeeds();
    assert!(lines(&app, "notes", 2)[1].starts_with("a "));
    app.ctl(&["limit", "a", "default"]).succeeds();
    until("the configured limit", || redis.cli(&["GET", "limit_fetch:limit:a"]) == "0");
}

#[test]
fn a_negated_group_takes_on_later_queues_but_for_its_exclusions() {
    let redis = Redis::start();
    let app =
        app_with(&redis, "exclude = 'name=secret'\nqueue = [{ name = 'a' }, { name = 'cron:x' }]");
    let mut cluster = app.start(&["--negate", "cron"]);
    for queue in ["cron:x", "cron:later", "secret", "later"] {
        redis.enqueue(queue, "Note", json!([]));
    }
    assert!(lines(&app, "notes", 1)[0].starts_with("later "));
    assert!(cluster.stop().success());
    assert_eq!(redis.count(&["EXISTS", "queue:cron:x", "queue:cron:later", "queue:secret"]), 3);
}

#[test]
fn an_edit_to_the_file_reaches_no_worker_before_a_restart() {
    for start in ["spawn", "fork"] {
        let redis = Redis::start();
        let app = app_with(&redis, "");
        let cluster = app.start(&["a", "--on-exit", "restart", "--start", start]);
        let config = app.read("cluster.toml");
        app.write("cluster.toml", "not toml");
        signal(cluster.nth_ready_worker(1), Signal::SIGKILL);
        cluster.nth_ready_worker(2);
        redis.enqueue("a", "Note", json!([]));
        lines(&app, "notes", 1);

        app.write("cluster.toml", config.replace(">>notes", ">>new"));
        app.ctl(&["restart"]).succeeds();
        redis.enqueue("a", "Note", json!([]));
        lines(&app, "new", 1);
    }
}

#[test]
fn blocking_a_queue_that_is_picked_by_weight_draws_a_warning() {
    let redis = Redis::start();
    let app =
        app_with(&redis, "group = [{ queues = 'a,b' }, { queues = 'c,d', order = 'strict' }]");
    let _cluster = app.start(&[]);
    // A worker's very first heartbeat may come before it has any queue.
    until("both heartbeats, with their queues", || {
        let identities = redis.cli(&["SMEMBERS", "processes"]);
        let infos: String = identities.lines().map(|it| redis.cli(&["HGET", it, "info"])).collect();
        [r#""queues":["a""#, r#""queues":["c""#].iter().all(|queues| infos.contains(queues))
    });
    assert!(app.ctl(&["block", "a"]).stderr.contains("picks `a` by weight"));
    assert_eq!(app.ctl(&["block", "c"]).stderr, "");
}

#[test]
fn among_hundreds_of_queues_none_is_overlooked_when_a_busy_one_runs_dry() {
    let redis = Redis::start();
    let queues: String = (0..300).map(|n| format!("[[queue]]\nname = 'q{n}'\n")).collect();
    let app = app_with(&redis, &format!("{queues}[job.Quick]\ncommand = 'true'"));
    let quick = r#"{"class":"Quick","args":[]}"#;
    redis.cli(&[&["LPUSH", "queue:q0"][..], &[quick; 200]].concat());
    for n in (1..300).step_by(15) {
        redis.cli(&["LPUSH", &format!("queue:q{n}"), quick]);
    }
    let _cluster = app.start(&["*", "-c1"]);
    until("all jobs", || redis.count(&["GET", "stat:processed"]) == 220);
}

#[test]
fn workers_that_race_for_a_backlog_of_due_jobs_move_each_once() {
    let redis = Redis::start();
    let app = app_with(&redis, "processes = 4");
    let _cluster = app.start(&["other"]);
    let fill = r#"for n = 1, 20000 do
        redis.call('ZADD', 'schedule', n, '{"class":"A","queue":"due","args":[' .. n .. ']}')
    end"#;
    redis.cli(&["EVAL", fill, "0"]);
    until("an empty schedule", || redis.count(&["ZCARD", "schedule"]) == 0);
    assert_eq!(redis.count(&["LLEN", "queue:due"]), 20_000);
}

#[test]
fn commands_that_end_in_quick_succession_interrupt_no_call_to_redis() {
    let redis = Redis::start();
    let app = app_with(&redis, "[job.Quick]\ncommand = 'true'");
    redis.enqueue_numbered("default", "Quick", 1500);
    let mut cluster = app.start(&["default", "-c8"]);
    until("all jobs", || redis.count(&["GET", "stat:processed"]) >= 1500);
    assert!(cluster.stop().success());
    assert_eq!(cluster.events("Redis is failing"), Vec::<serde_json::Value>::new());
    assert_eq!(redis.count(&["GET", "stat:processed"]), 1500);
}
