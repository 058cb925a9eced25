use std::time::UNIX_EPOCH;

use cluster_test_support::{run, tool};
use serde_json::{Value, json};

use crate::Scene;

#[test]
fn a_job_is_stored_as_sidekiq_stores_it_with_its_arguments_untouched() {
    let scene = Scene::new();
    let arguments = r#"[123456789012345678901234567890,1.10,"é $(x)"]"#;
    let jid = scene.ctl(&["enqueue", "A::B", arguments]).succeeds();

    let stored = scene.redis.cli(&["RPOP", "queue:default"]);
    assert!(stored.contains(arguments), "{stored}");
    let job: Value = serde_json::from_str(&stored).unwrap();
    assert_eq!([&job["class"], &job["jid"]], ["A::B", jid.trim()]);
    assert!(job["enqueued_at"].is_f64() && job["correlation_id"].is_string(), "{job}");
    assert_eq!(scene.redis.cli(&["SMEMBERS", "queues"]), "default");
}

#[test]
fn the_config_gives_the_queue_and_the_retries_unless_a_flag_does() {
    let scene = Scene::new();
    scene.app.write("cluster.toml", "[job.Resize]\ncommand = 'true'\nqueue = 'images'\nretry = 3");
    scene.ctl(&["enqueue", "Resize"]).succeeds();
    scene.ctl(&["enqueue", "Resize", "--queue", "urgent"]).succeeds();
    for list in ["queue:images", "queue:urgent"] {
        let job: Value = serde_json::from_str(&scene.redis.cli(&["RPOP", list])).unwrap();
        assert_eq!((&job["retry"], &job["args"]), (&json!(3), &json!([])));
    }
}

#[test]
fn a_delayed_job_goes_to_the_schedule() {
    let scene = Scene::new();
    let in_an_hour = || (UNIX_EPOCH.elapsed().unwrap().as_secs_f64() + 3600.0).to_string();
    let earliest = in_an_hour();
    scene.ctl(&["enqueue", "Later", "--in", "3600"]).succeeds();
    assert_eq!(scene.redis.count(&["ZCOUNT", "schedule", &earliest, &in_an_hour()]), 1);
    assert_eq!(scene.redis.count(&["LLEN", "queue:default"]), 0);
}

#[test]
fn arguments_can_come_from_stdin() {
    let scene = Scene::new();
    let arguments = scene.app.write("arguments.json", "\u{feff}[\"private\"]\r\n");
    let mut shell = tool("sh");
    shell.args(["-c", "exec \"$0\" enqueue A - <\"$1\"", env!("CARGO_BIN_EXE_clusterctl")]);
    run(shell.arg(arguments).env("REDIS_URL", scene.redis.url())).succeeds();
    assert!(scene.redis.cli(&["RPOP", "queue:default"]).contains(r#""args":["private"],"#));
}

#[test]
fn bad_input_stores_nothing() {
    let scene = Scene::new();
    let deep = "[".repeat(101) + &"]".repeat(101);
    for (args, code, error) in [
        (&["A", "{}"][..], 2, "not an array"),
        (&["A", "[1,"], 2, "not JSON"),
        (&["A", "--queue", "a,b"], 2, "comma"),
        (&["A", "--in", "soon"], 2, "not a duration"),
        (&["A", &deep], 1, "nested"),
    ] {
        let stderr = scene.ctl(&[&["enqueue"], args].concat()).fails(code);
        assert!(stderr.contains(error), "{stderr}");
    }
    assert_eq!(scene.redis.count(&["DBSIZE"]), 0);
}
