//! One Redis, shared with real Sidekiq, its API and its Web UI.

use std::process::Command;

use cluster_test_support::{Process, checkout, eventually, run, tool, until};
use serde_json::{Value, json};

use crate::stage::{Stage, sorted};

fn ruby(stage: &Stage, program: &str) -> Command {
    let mut command = tool(program);
    command
        .current_dir(stage.app.path())
        .env("REDIS_URL", stage.redis.url())
        .env("LANG", "C.UTF-8");
    command
}

fn file(name: &str) -> String {
    checkout().join("tests/worker/ruby").join(name).display().to_string()
}

#[test]
fn jobs_cross_between_ruby_and_rust_now_later_and_as_retries() {
    let stage = Stage::new();
    let _rust = stage.start(&[]);
    let _ruby =
        Process::spawn(ruby(&stage, "sidekiq").args(["-qruby", "-c1", "-r", &file("app.rb")]));
    let data = r#"{"big":1267650600228229401496703205376,"text":"é😀"}"#;
    let script = r#"
        data = JSON.parse(ARGV[0])
        Relay::Rust.perform_async('now', data)
        Relay::Rust.perform_in(0.1, 'scheduled', data)
        Note.perform_async('failed in Ruby')
        Fail.perform_async('failed in Rust')"#;
    run(ruby(&stage, "ruby").args(["-r", &file("app.rb"), "-e", script, data])).succeeds();

    // Both back-offs are cut short, and whichever poller is first moves them.
    let mut hurried = std::collections::BTreeSet::new();
    until("both retries", || {
        for job in stage.redis.cli(&["ZRANGE", "retry", "0", "-1"]).lines() {
            stage.redis.cli(&["ZADD", "retry", "XX", "1", job]);
            hurried.insert(job.to_owned());
        }
        hurried.len() == 2
    });
    let lines = || sorted(stage.app.read("relayed").lines().map(String::from).collect());
    let relayed =
        eventually("five jobs in Ruby", || Some(lines()).filter(|lines| lines.len() == 5));
    let mut expected = vec![r#"["failed in Rust","retried"]"#.to_owned()];
    expected.extend(
        ["now later", "now", "scheduled later", "scheduled"]
            .map(|name| format!(r#"["{name}",{data}]"#)),
    );
    assert_eq!(relayed, expected);
    assert_eq!(sorted(stage.wait_for("end", 3)), ["failed in Ruby", "now", "scheduled"]);
}

#[test]
fn the_web_ui_shows_our_process_and_jobs_and_its_buttons_work() {
    let stage = Stage::new();
    let poison = r#"{"crash_count":2,"class":"Crash","args":["p"],"jid":"p","queue":"doomed"}"#;
    stage.redis.cli(&["LPUSH", "queue:doomed", poison]);
    stage.release(Some("p"));
    let mut doomed = stage.supervise(&["doomed"], &[]);
    assert_eq!(doomed.wait().code(), Some(1));

    stage.push("default", "Hold", &["held"]);
    stage.push("default", "Fail", &["again"]);
    stage.redis.cli(&["LPUSH", "queue:default", "garbage"]);
    stage.redis.cli(&[
        "LPUSH",
        "queue:default",
        r#"{"class":"No::Such","args":[],"jid":"d","retry":0}"#,
    ]);
    let mut worker = stage.start(&["-c7", "-g", "my-tag"]);
    stage.wait_for_set("retry", 1);
    stage.wait_for_set("dead", 3);
    until("the first heartbeat", || stage.redis.count(&["SCARD", "processes"]) == 1);
    let identity = stage.redis.cli(&["SMEMBERS", "processes"]);
    until("the heartbeat", || stage.redis.count(&["HGET", &identity, "busy"]) == 1);

    let web =
        |button: &[&str]| run(ruby(&stage, "ruby").arg(file("web.rb")).args(button)).succeeds();
    let seen: Value = serde_json::from_str(&web(&[])).unwrap();
    assert_eq!(seen["processes"], json!([["my-tag", 7, ["default"], 1]]));
    assert_eq!(seen["working"], json!(["Hold"]));
    assert!(
        seen["backtraces"][0][0].as_str().unwrap().contains("puppet.rs"),
        "{}",
        seen["backtraces"]
    );
    for (page, text) in [
        ("/busy", "held"),
        ("/retries", "Puppet::Oops: &lt;b&gt;no"),
        ("/retries/", "puppet.rs"),
        ("/morgue", "no job class No::Such"),
        ("/morgue", "Cluster::ProcessDied"),
    ] {
        assert!(seen["pages"][page].as_str().unwrap().contains(text), "{page} lacks {text}");
    }

    web(&["quiet"]);
    until("quiet in Redis", || stage.redis.cli(&["HGET", &identity, "quiet"]) == "true");
    stage.release(None);
    web(&["stop"]);
    assert!(worker.wait().success());
    assert_eq!(stage.redis.count(&["SCARD", "processes"]), 0);
}
