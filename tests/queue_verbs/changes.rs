use cluster_test_support::{Process, Redis, app, run, tool, until};
use serde_json::json;

use crate::Scene;

const CATALOG: &str = "queue = [
  { name = 'mail', urgency = 'high' },
  { name = 'cron:a', urgency = 'low' },
  { name = 'cron:b', urgency = 'high' },
]";

#[test]
fn each_verb_shows_in_the_list_and_can_be_undone() {
    let scene = Scene::new();
    for (verb, field, value) in [
        (&["limit", "q", "3"][..], "limit", json!(3)),
        (&["limit", "q", "0", "--process"], "process_limit", json!(0)),
        (&["pause", "q"], "paused", json!(true)),
        (&["unpause", "q"], "paused", json!(false)),
        (&["queues"], "limit", json!(3)),
        (&["limit", "q", "none"], "limit", json!(null)),
        (&["limit", "q", "default", "--process"], "process_limit", json!(null)),
        (&["block", "q"], "blocking", json!(true)),
        (&["block", "q", "--except", "a, b"], "blocking_except", json!(["a", "b"])),
        (&["queues"], "block_except", json!(["a", "b"])),
        (&["unblock", "q"], "blocking", json!(false)),
    ] {
        scene.ctl(verb).succeeds();
        assert_eq!(scene.queue("q")[field], value, "{verb:?}");
    }
}

#[test]
fn a_pause_for_a_time_ends_by_itself() {
    let scene = Scene::new();
    assert_eq!(scene.ctl(&["pause", "q", "--for", "10m"]).succeeds(), "q: paused for 10m00s\n");
    let left = scene.queue("q")["resumes_in_seconds"].as_f64().unwrap();
    assert!((300.0..=600.0).contains(&left), "{left}");

    scene.ctl(&["pause", "q", "--for", "50ms"]).succeeds();
    until("the pause end", || scene.queue("q")["paused"] == false);
}

#[test]
fn a_verb_takes_a_selector_or_a_namespace() {
    let scene = Scene::new();
    scene.app.write("cluster.toml", CATALOG);
    scene.redis.enqueue("cron:new", "A", json!([]));
    assert_eq!(scene.ctl(&["pause", "urgency=high"]).succeeds(), "mail: paused\ncron:b: paused\n");
    assert_eq!(
        scene.redis.count(&["EXISTS", "limit_fetch:pause:mail", "limit_fetch:pause:cron:a"]),
        1
    );

    scene.ctl(&["limit", "cron", "2"]).succeeds();
    assert_eq!(
        [&scene.queue("cron:new")["limit"], &scene.queue("mail")["limit"]],
        [&json!(2), &json!(null)]
    );

    assert!(scene.ctl(&["pause", "urgency=none"]).fails(1).contains("matches no queue"));
    assert!(scene.ctl(&["pause", "urgncy=high"]).fails(2).contains("did you mean `urgency`?"));
    assert!(scene.ctl(&["pause", "mial"]).stderr.contains("did you mean `mail`?"));
}

#[test]
fn a_broken_config_does_not_stand_in_the_way_of_a_pause() {
    let scene = Scene::new();
    scene.app.write("cluster.toml", "not toml");
    assert_eq!(scene.ctl(&["pause", "q"]).succeeds(), "q: paused\n");
}

#[test]
fn the_table_marks_a_queue_with_jobs_but_no_worker() {
    let scene = Scene::new();
    scene.app.write("cluster.toml", "[[queue]]\nname = 'idle'");
    scene.redis.cli(&["SADD", "queues", "lost\u{1b}"]);
    scene.redis.cli(&["LPUSH", "queue:lost\u{1b}", "{}", "{}"]);
    scene.ctl(&["limit", "idle", "5"]).succeeds();
    scene.ctl(&["pause", "idle"]).succeeds();
    let expected = r"QUEUE       SIZE  LATENCY  BUSY  LIMIT  PAUSED  BLOCKING  WORKERS
idle        0     0s       0     5      paused  -         0
lost\u{1b}  2     0s       0     -      -       -         0  <- jobs but no worker
";
    assert_eq!(scene.ctl(&["queues"]).succeeds(), expected);
}

#[test]
fn stock_sidekiq_is_counted_and_said_not_to_obey() {
    let scene = Scene::new();
    let app =
        scene.app.write("app.rb", "class Nap; include Sidekiq::Worker; def perform = sleep; end");
    scene.redis.enqueue("mail", "Nap", json!([]));
    let mut sidekiq = tool("sidekiq");
    let _sidekiq = Process::spawn(
        sidekiq.args(["-q", "mail", "-r"]).arg(app).env("REDIS_URL", scene.redis.url()),
    );
    until("a busy Sidekiq", || scene.queue("mail")["busy"] == 1);
    assert_eq!(scene.queue("mail")["workers"], 1);

    let warning = scene.ctl(&["pause", "mail"]).stderr;
    assert!(warning.contains("serves `mail` but will not obey"), "{warning}");
    assert_eq!(scene.ctl(&["pause", "other"]).stderr, "");
}

#[test]
fn each_running_job_counts_once_beside_the_limit_fetch_gem() {
    let scene = Scene::new();
    let cli = |command: &[&str]| scene.redis.cli(command);
    let run_a_job = |identity: &str, quiet: &str| {
        let work = json!({ "queue": "q", "run_at": 1, "payload": r#"{"class":"A"}"# });
        cli(&["SADD", "processes", identity]);
        cli(&["HSET", identity, "info", r#"{"queues":["q"]}"#, "busy", "1", "quiet", quiet]);
        cli(&["HSET", &format!("{identity}:work"), "thread", &work.to_string()]);
    };
    run_a_job("draining", "true");
    assert_eq!([&scene.queue("q")["busy"], &scene.queue("q")["workers"]], [1, 0]);

    run_a_job("with-gem", "false");
    cli(&["SADD", "limit:processes", "uuid"]);
    cli(&["SET", "limit:heartbeat:uuid", "1"]);
    cli(&["RPUSH", "limit_fetch:busy:q", "uuid"]);
    assert_eq!([&scene.queue("q")["busy"], &scene.queue("q")["workers"]], [2, 1]);
}

#[test]
fn a_stopped_clusters_redis_that_wants_a_password_names_the_variable_to_set() {
    let (app, redis) = (app!(), Redis::start_with(&["--requirepass", "hunter2"]));
    app.write(".cluster/redis-url", redis.url());
    for verb in [&["queues"][..], &["enqueue", "Job"]] {
        let error = app.ctl(verb).fails(1);
        assert!(error.contains("keeps no password, so set REDIS_URL"), "{error}");
    }
    let url = redis.url().replace("//", "//:hunter2@");
    run(app.command("clusterctl").env("REDIS_URL", &url).arg("queues")).succeeds();
    app.write("cluster.toml", format!("redis_url = '{url}'"));
    app.ctl(&["queues"]).succeeds();
}
