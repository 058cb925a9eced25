//! Handlers that stay alive.

use cluster_test_support::{is_alive, until};
use serde_json::json;

use crate::{Scene, lines};

/// Notes its pid for each job, and then does what the job's argument says.
const HANDLER: &str = r#"while IFS= read -r job; do
  echo $$ >>pids
  case $job in
    *refuse*) echo '{"error": "no such user", "error_class": "NotFound"}' ;;
    *crash*) echo 'out of memory' >&2; exit 1 ;;
    *chatter*) echo 'Loading...' ;;
    *endless*) yes | tr -d '\n' ;;
    *hang*) sleep 600 ;;
    *twice*) printf '{}\n{}\n' ;;
    *retire*) echo '{}'; sleep 0.2; exit ;;
    *) echo '{"ok": true}' ;;
  esac
done"#;

#[test]
fn one_handler_takes_job_after_job_whatever_their_outcome() {
    let mut scene = Scene::new(HANDLER, "persistent = true");
    scene.enqueue(json!(["x".repeat(100_000)]));
    scene.redis.cli(&["LPUSH", "queue:default", "{\n\"class\": \"Run\",\r\n\"args\": []\n}"]);
    assert_eq!(scene.error_of(json!(["refuse"])), "NotFound: no such user");
    assert_eq!(scene.redis.count(&["ZCARD", "retry"]), 1);
    let pids = lines(&scene.app, "pids", 3);
    assert_eq!(pids, [pids[0].as_str(); 3]);

    assert!(scene.worker.stop().success());
    until("the handler end", || !is_alive(pids[0].parse().unwrap()));
}

#[test]
fn a_handler_that_goes_wrong_fails_its_job_and_is_replaced() {
    let scene = Scene::new(HANDLER, "persistent = true\ntimeout = 4");
    for (argument, class, detail) in [
        ("crash", "CommandFailed", "out of memory"),
        ("chatter", "ProtocolError", "it wrote \"Loading...\""),
        ("endless", "ProtocolError", "it wrote \"yyy"),
        ("hang", "Timeout", "timed out after 4s"),
    ] {
        let error = scene.error_of(json!([argument]));
        assert!(error.starts_with(class) && error.contains(detail), "{error}");
    }
    for pid in lines(&scene.app, "pids", 4) {
        until("the handler end", || !is_alive(pid.parse().unwrap()));
    }
}

#[test]
fn what_a_handler_does_after_its_answer_is_not_held_against_the_next_job() {
    let scene = Scene::new(HANDLER, "persistent = true");
    for argument in ["twice", "retire"] {
        scene.enqueue(json!([argument]));
        assert_eq!(scene.error_of(json!(["refuse"])), "NotFound: no such user", "{argument}");
    }
}
