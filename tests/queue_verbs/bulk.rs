//! `clusterctl bulk`.

use serde_json::{Value, json};

use crate::Scene;

#[test]
fn a_dry_run_counts_by_class_and_the_action_is_audited() {
    let scene = Scene::new();
    scene.app.state_dir().create().unwrap();
    for (queue, class) in [("a", "Flood"), ("b", "Flood"), ("a", "Fine\u{202e}")] {
        scene.redis.enqueue(queue, class, json!([]));
    }
    let bulk =
        |words: &str| scene.ctl(&Vec::from_iter(["bulk"].into_iter().chain(words.split(' '))));
    assert_eq!(
        bulk("delete --from queued,retry --all --dry-run").succeeds(),
        "CLASS         JOBS\nFlood         2\nFine\\u{202e}  1\n3 jobs would be deleted\n"
    );
    let postponed = bulk("later --in 1h --from queued --class Flood --json").succeeds();
    assert_eq!(
        serde_json::from_str::<Value>(&postponed).unwrap()["classes"],
        json!({ "Flood": 2 })
    );
    let count = |command: &str, key: &str| scene.redis.count(&[command, key]);
    assert_eq!([count("LLEN", "queue:a"), count("ZCARD", "schedule")], [1, 2]);
    assert!(bulk("retry --from scheduled --queue b").succeeds().ends_with("retried 1 job\n"));
    assert_eq!(count("LLEN", "queue:b"), 1);

    let log = std::fs::read_to_string(scene.app.state_dir().path().join("audit.log")).unwrap();
    let log: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let facts = json!([log.len(), log[0]["details"]["class"], log[1]["details"]["jobs"]]);
    assert_eq!(facts, json!([4, "Flood", 2]));

    assert!(bulk("delete --from queued").fails(2).contains("--all"));
    assert!(bulk("delete --from queued --search=").fails(2).contains("--search"));
    assert!(bulk("kill --from dead --all").fails(1).contains("in the dead set already"));
}
