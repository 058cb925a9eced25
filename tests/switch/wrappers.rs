//! Start commands of the user's own: they work in every mode, or fail with the cause.

use cluster_test_support::{Cluster, Signal, eventually, is_alive, signal};
use serde_json::json;

use crate::probe::Probe;

const MODES: [&str; 2] = ["--start=spawn", "--start=fork"];

fn launch(probe: &Probe, flags: &[&str], command: &[&str]) -> Cluster {
    probe.launch(&mut probe.cluster(&[flags, &["--"], command].concat()))
}

#[test]
fn reliable_fetch_holds_however_sidekiq_is_started() {
    for command in [&["sidekiq", "-r./app.rb"][..], &["./hidden"]] {
        let probe = Probe::new("");
        probe.write("hidden", "#!/bin/sh\nname=side; exec ${name}kiq -r./app.rb");
        let flags = ["default", "--reliable-fetch", "--on-exit=restart"];
        let _cluster = launch(&probe, &flags, command).ready();
        probe.redis.enqueue("default", "Hold", json!(["kept"]));
        let worker = probe.wait_for_journal("start", 1)[0]["pid"].as_i64().unwrap();
        signal(worker as i32, Signal::SIGKILL);
        probe.write("release", "");
        assert_eq!(probe.wait_for_journal("done", 1)[0]["name"], "kept");
    }
}

#[test]
fn a_wrappers_flags_and_variables_leave_the_groups_settings_in_force() {
    let wrappers: [&[&str]; 4] = [
        &[
            "nice",
            "-n",
            "1",
            "env",
            "-u",
            "HOME",
            "RAILS_MAX_THREADS=7",
            "RACK_ENV=staging",
            "sidekiq",
        ],
        &["sh", "-c", "RAILS_MAX_THREADS=7 RACK_ENV=staging exec sidekiq"],
        &["./forwards"],
        &["ruby", "-e", "system({'RACK_ENV' => 'staging'}, 'sidekiq', '-c7', *ARGV)", "--"],
    ];
    for (wrapper, start) in wrappers.into_iter().flat_map(|one| MODES.map(|start| (one, start))) {
        let probe = Probe::new("");
        probe.write("forwards", "#!/bin/sh\nsidekiq -V; RACK_ENV=staging exec sidekiq \"$@\" -c 7");
        let flags = ["a,b,b", "-r./app.rb", "-t9", "--worker=sidekiq", start];
        let mut cluster = launch(&probe, &flags, wrapper).ready();
        let seen = probe.take_seen(1).remove(0);
        let expected = json!({"queues": ["a", "b", "b"], "strict": false, "threads": 7});
        assert_eq!(seen["capsules"]["default"], expected, "{wrapper:?} {start}");
        assert_eq!((&seen["timeout"], &seen["environment"][0]), (&json!(9), &json!("staging")));
        assert!(cluster.stop().success());
        assert_eq!(cluster.family(), [0; 0]);
    }
}

#[test]
fn signals_reach_a_sidekiq_whose_shell_stays_and_it_outlives_that_shell() {
    let probe = Probe::new("");
    let mut cluster = launch(&probe, &[], &["sh", "-c", "sidekiq -r./app.rb; echo over"]).ready();
    probe.redis.enqueue("default", "Hold", json!(["finished"]));
    let sidekiq = probe.wait_for_journal("start", 1)[0]["pid"].as_i64().unwrap() as i32;
    assert_eq!(cluster.workers(), [sidekiq]);

    cluster.signal(Signal::SIGTSTP);
    cluster.wait_for_line("no longer accepting new work");
    let shell = cluster.nth_ready_worker(1);
    signal(shell, Signal::SIGTERM);
    cluster.signal(Signal::SIGTERM);
    eventually("the shell's end", || (!is_alive(shell)).then_some(()));
    cluster.wait_for_line("Shutting down");
    probe.write("release", "");
    assert!(cluster.wait().success());
    assert_eq!(probe.journal("done").len(), 1);
}

#[test]
fn a_wrapper_that_drops_the_launcher_fails_the_start_with_the_cause() {
    let probe = Probe::new("");
    let kept = ["PATH", "GEM_HOME", "GEM_PATH"].into_iter();
    let mut kept: Vec<String> =
        kept.filter_map(|name| Some(format!("{name}={}", std::env::var(name).ok()?))).collect();
    kept.push(format!("REDIS_URL={}", probe.redis.url()));
    let cleared = [vec!["env", "-i"], kept.iter().map(String::as_str).collect()].concat();
    for wrapper in [&["env", "RUBYOPT=-W0"][..], &cleared] {
        for guarantee in ["--reliable-fetch", "--start=fork", "--worker=sidekiq"] {
            let command = [wrapper, &["sidekiq", "-r./app.rb"]].concat();
            let mut cluster = launch(&probe, &["default", guarantee], &command);
            assert_eq!(cluster.wait().code(), Some(1), "{wrapper:?} {guarantee}");
            cluster.wait_for_line("must pass on RUBYOPT");
            assert!(cluster.events("worker ready").is_empty());
        }
    }
}

#[test]
fn a_plain_sidekiq_command_runs_as_written_and_warns_of_what_does_not_apply() {
    let probe = Probe::new("");
    let cluster = launch(&probe, &["mail", "-c9"], &["sidekiq", "-r./app.rb", "-c3"]).ready();
    cluster.wait_for_line("its command serves default, not the group's queues");
    cluster.wait_for_line("the command's own flag sets Sidekiq's concurrency");
    assert_eq!(cluster.status().groups[0].concurrency, 3);
    drop(cluster);

    let cluster = launch(&probe, &[], &["env", "RUBYOPT=", "sidekiq", "-r./app.rb"]).ready();
    cluster.wait_for_line("supervised as a plain command");
}

#[test]
fn every_sidekiq_that_a_wrapper_starts_fetches_reliably_and_stops_gracefully() {
    let probe = Probe::new("");
    let script = "sidekiq -r./app.rb -qa & while true; do sidekiq -r./app.rb -qb; done";
    let mut cluster = launch(&probe, &["--reliable-fetch"], &["sh", "-c", script]).ready();
    cluster.wait_for_line("the command has started a further Sidekiq");
    let first = probe.take_seen(2);
    assert_eq!(first.len(), 2);
    probe.redis.enqueue("b", "Note", json!(["finds the looped one"]));
    signal(probe.wait_for_journal("done", 1)[0]["pid"].as_i64().unwrap() as i32, Signal::SIGKILL);

    ["a", "b"].iter().for_each(|queue| drop(probe.redis.enqueue(queue, "Hold", json!([queue]))));
    eventually("both jobs' claims", || {
        (probe.redis.cli(&["KEYS", "cluster:claims:*"]).lines().count() >= 2
            && probe.journal("start").iter().any(|job| job["name"] == "b")
            && probe.journal("start").iter().any(|job| job["name"] == "a"))
        .then_some(())
    });
    cluster.signal(Signal::SIGTERM);
    cluster.wait_for_line("Shutting down");
    probe.write("release", "");
    assert!(cluster.wait().success());
    assert!(
        ["a", "b"].iter().all(|name| probe.journal("done").iter().any(|job| job["name"] == *name))
    );
    assert_eq!(cluster.family(), [0; 0]);
}

#[test]
fn bundlers_original_environment_has_nothing_of_the_launcher() {
    let probe = Probe::new("File.write('original', Bundler.with_original_env { `env` })");
    probe.write("Gemfile", "gem 'sidekiq'");
    let _cluster = probe.start(&[]);
    let original = probe.read("original");
    assert!(original.contains("SIDEKIQ_WORKER_ID"), "{original}");
    assert!(
        !original.contains("cluster/boot") && !original.contains("NOTIFY_SOCKET"),
        "{original}"
    );
}
