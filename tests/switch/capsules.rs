//! The app's own capsules. Sidekiq 6 has none, and must say so.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::probe::{Probe, sidekiq_has_capsules};

const FILE: &str = "
:queues: [default, one, two]
:capsules:
  :from_file: { concurrency: 1, queues: [one] }
";
const INITIALIZER: &str = "
Probe.config.capsule('from_code') { |c| c.concurrency = 1; c.queues = %w[two] } if Sidekiq::VERSION >= '7'";

fn app() -> Probe {
    let probe = Probe::new(INITIALIZER);
    probe.write("config/sidekiq.yml", FILE);
    probe
}

fn queues_by_capsule(seen: &Value) -> Value {
    let capsules = seen["capsules"].as_object().unwrap().iter();
    json!(BTreeMap::from_iter(capsules.map(|(name, capsule)| (name, &capsule["queues"]))))
}

#[test]
fn a_star_leaves_a_capsules_queues_to_it() {
    let expected = match sidekiq_has_capsules() {
        true => json!({"default": ["default"], "from_file": ["one"], "from_code": ["two"]}),
        false => json!({"default": ["default", "one", "two"]}),
    };
    for mode in [&["--start=spawn"][..], &["--start=fork", "--reliable-fetch"]] {
        let probe = app();
        let cluster = probe.start(&[&["*"], mode].concat());
        assert_eq!(queues_by_capsule(&probe.take_seen(1)[0]), expected);
        assert_eq!(cluster.status().groups[0].queues, ["default", "one", "two"]);
    }
}

#[test]
fn a_group_runs_the_capsules_that_it_names() {
    for mode in [&["--start=spawn"][..], &["--start=fork", "--reliable-fetch"]] {
        let probe = app();
        let groups = "[[group]]\nqueues = '*'\ncapsules = []\n[[group]]\ncapsules = ['from_code']";
        probe.write("cluster.toml", groups);
        if !sidekiq_has_capsules() {
            let mut cluster = probe.launch(&mut probe.cluster(&[&["-r./app.rb"], mode].concat()));
            cluster.wait_for_line("Sidekiq has them only from version 7");
            assert_eq!(cluster.wait().code(), Some(1));
            continue;
        }
        let cluster = probe.start(mode);
        let mut seen: Vec<Value> = probe.take_seen(2).iter().map(queues_by_capsule).collect();
        seen.sort_by_key(Value::to_string);
        assert_eq!(seen, [json!({"default": ["default"]}), json!({"from_code": ["two"]})]);
        assert_eq!(cluster.status().groups[1].concurrency, 1);
        cluster.wait_for_line("no group runs the app's capsule from_file");

        probe.redis.enqueue("two", "Note", json!(["in its capsule"]));
        assert_eq!(probe.wait_for_journal("done", 1)[0]["pid"], cluster.workers()[1]);
    }
}

#[test]
fn a_selector_leaves_a_capsules_queues_too_and_a_name_draws_a_warning() {
    let probe = app();
    let cluster = probe.start(&["urgency!=high"]);
    let own = queues_by_capsule(&probe.take_seen(1)[0])["default"].clone();
    assert_eq!(own == json!(["default"]), sidekiq_has_capsules(), "{own}");
    drop(cluster);
    let is_warned = probe.start(&["two"]).output().contains("two has a capsule of its own");
    assert_eq!(is_warned, sidekiq_has_capsules());
}

#[test]
fn limit_fetch_keeps_the_list_from_which_it_serves_every_capsule() {
    let probe = Probe::new("module Sidekiq::LimitFetch; end");
    probe.write("config/sidekiq.yml", FILE);
    let _cluster = probe.start(&["*"]);
    assert_eq!(probe.take_seen(1)[0]["named"], json!(["default", "one", "two"]));
}
