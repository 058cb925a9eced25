//! One process for each job.

use cluster_test_support::{app, is_alive, until};
use serde_json::json;

use crate::{Scene, lines};

/// Starts a plain child, a daemon, and a child with neither our group nor our environment.
const SPAWN_A_TREE: &str = "
    sleep 600 & echo $! >>pids
    (setsid sleep 600 & echo $! >>pids)
    env -i setsid sleep 600 & echo $! >>pids
    echo $$ >>pids; echo waiting >&2; wait";

#[test]
fn a_cluster_works_off_jobs_with_no_ruby_and_no_redis_set_up() {
    let app = app!();
    app.write("first", "#!/bin/sh\necho $CLUSTER_CORRELATION_ID >>ids; exec \"$1\" enqueue Second");
    let config = format!(
        "queue = [{{ name = 'mail', urgency = 'high' }}]\n\
         [job.First]\ncommand = ['./first', {:?}]\nqueue = 'mail'\n\
         [job.Second]\ncommand = ['sh', '-c', 'echo $CLUSTER_CORRELATION_ID >>ids']\nqueue = 'new'",
        env!("CARGO_BIN_EXE_clusterctl")
    );
    app.write("cluster.toml", config);
    let mut cluster = app.start(&["urgency=high&resource_boundary!=cpu", "*"]);
    app.ctl(&["enqueue", "First"]).succeeds();

    let ids = lines(&app, "ids", 2);
    assert!(ids[0].len() == 32 && ids[0] == ids[1], "{ids:?}");
    assert!(cluster.stop().success());
}

#[test]
fn the_payload_arrives_on_stdin_exactly_and_reaches_no_shell() {
    let scene = Scene::new("cat >>seen; echo \"$# arguments\" >>seen", "");
    let plain =
        r#"{"class":"Run","args":["$(touch x); `touch x` é",1e400,12345678901234567890123]}"#;
    let wrapped = r#"{"class":"Sidekiq::ActiveJob::Wrapper","wrapped":"Run","args":[{}]}"#;
    let unknown = r#"{"class":"touch x","args":[],"jid":"unknown","command":["touch","x"]}"#;
    scene.redis.cli(&["LPUSH", "queue:default", unknown, plain, wrapped]);

    assert_eq!(lines(&scene.app, "seen", 4), [plain, "0 arguments", wrapped, "0 arguments"]);
    assert_eq!(scene.found_in("retry", "unknown")["error_class"], "NameError");
    assert!(!scene.app.path().join("x").exists());
}

#[test]
fn a_failure_carries_the_end_of_stderr() {
    let script = r#"case $(cat) in
        *words*) echo first >&2; printf 'bad \377 byte\n' >&2; exit 3 ;;
        *flood*) head -c 300000 /dev/zero | tr '\0' x >&2; echo the end >&2; exit 1 ;;
        *signal*) kill -TERM $$ ;;
        *) exit 7 ;;
    esac"#;
    let scene = Scene::new(script, "");
    assert_eq!(scene.error_of(json!(["words"])), "CommandFailed: first\nbad \u{fffd} byte");
    assert_eq!(scene.worker.wait_for_event("job output")["line"], "first");
    let flood = scene.error_of(json!(["flood"]));
    assert!(flood.ends_with("xxthe end") && flood.len() < 5000, "{} bytes", flood.len());
    assert!(scene.error_of(json!(["signal"])).contains("SIGTERM"));
    assert!(scene.error_of(json!([])).ends_with("exit status: 7"));

    std::fs::remove_file(scene.app.path().join("run")).unwrap();
    assert!(scene.error_of(json!([])).starts_with("CommandFailed: cannot run "));
}

#[test]
fn the_configured_retries_apply_to_a_job_that_sets_no_number() {
    let scene = Scene::new("exit 1", "retry = 0");
    assert_eq!(scene.found_in("dead", &scene.enqueue(json!([])))["retry_count"], 0);
}

#[test]
fn a_command_need_not_read_its_input_or_take_its_children_along() {
    let scene = Scene::new("sleep 600 & echo $! >>pids", "");
    let large = json!(["x".repeat(100_000)]);
    scene.enqueue(large.clone());
    scene.enqueue(large);
    let pids = lines(&scene.app, "pids", 2);
    assert!(is_alive(pids[0].parse().unwrap()));
    assert_eq!(scene.redis.count(&["ZCARD", "retry"]), 0);
}

#[test]
fn a_timeout_kills_the_whole_tree() {
    let scene = Scene::new(SPAWN_A_TREE, "timeout = 3");
    assert!(scene.error_of(json!([])).ends_with("/run timed out after 3s\nwaiting"));
    for pid in lines(&scene.app, "pids", 4) {
        until("the process end", || !is_alive(pid.parse().unwrap()));
    }
}

#[test]
fn a_stop_kills_an_unfinished_command_and_hands_its_job_back() {
    let mut scene = Scene::new(SPAWN_A_TREE, "");
    let jid = scene.enqueue(json!([]));
    let pids = lines(&scene.app, "pids", 4);
    assert!(scene.worker.stop().success());

    let job = scene.redis.cli(&["RPOP", "queue:default"]);
    assert!(job.contains(&jid) && !job.contains("retry_count"), "{job}");
    until("the tree end", || pids.iter().all(|pid| !is_alive(pid.parse().unwrap())));
}
