//! Faults that are found before anything runs.

use std::process::Stdio;

use cluster_test_support::{Process, app, run};

use crate::cluster;

#[test]
fn a_fault_is_one_error_and_nothing_is_started() {
    let app = app!();
    app.write("plain", "not a program");
    app.write("typo.toml", "[[group]]\nqueues = 'a'\nconcurency = 2");
    app.write("reload.toml", "reload_signal = 'TERM'");
    app.write("capsule.toml", "[[capsule]]\nname = 'c'\nqueues = 'b'");
    app.write("bad.yml", "- a\n- :urgency: :low");
    for (args, error) in [
        (&["--", "no-such-program"][..], "command not found: `no-such-program`"),
        (&["--", "./plain"], "plain is not an executable file"),
        (&["--", "sleep 10"], "no shell is used"),
        (&["-r", "missing.rb"], "missing.rb does not exist"),
        (&["-C", "missing.toml"], "missing.toml: cannot be read"),
        (&["-C", "typo.toml"], "line 3: unknown key `concurency`; did you mean `concurrency`?"),
        (&["-C", "reload.toml"], "`reload_signal` must be HUP, USR1 or USR2"),
        (&["-C", "capsule.toml", "--worker", "sidekiq"], "capsules from sidekiq.yml"),
        (&["--catalog", "bad.yml"], "bad.yml: line 2: this queue has no `name`"),
        (&["--redis-url", "http://:secret@host"], "--redis-url"),
        (&["-i", "0"], "the interval must be above 0"),
    ] {
        for mode in [&["a"][..], &["a", "--check"]] {
            let stderr = cluster(&app, &[mode, args].concat()).fails(2);
            let is_clear = stderr.contains(error) && stderr.lines().count() == 1;
            assert!(is_clear && !stderr.contains("secret"), "{args:?}: {stderr}");
        }
    }
    assert!(!app.state_dir().path().exists());
}

#[test]
fn a_bad_variable_is_named() {
    let app = app!();
    for (name, value) in [
        ("SIDEKIQ_COUNT", "many"),
        ("SIDEKIQ_MEMORY_KILLER_MAX_RSS", "2GB"),
        ("SIDEKIQ_MEMORY_KILLER_GRACE_TIME", "-1"),
        ("GITLAB_MEMORY_WATCHDOG_ENABLED", "maybe"),
        ("REDIS_URL", "localhost"),
    ] {
        let stderr = run(app.cluster(&["--check", "a"]).env(name, value)).fails(2);
        assert!(stderr.contains(name), "{stderr}");
    }
}

#[test]
fn check_looks_at_everything_and_creates_nothing() {
    let app = app!();
    let passed = cluster(&app, &["--check", "a", "b", "--processes", "2", "-P", "pid"]).succeeds();
    assert_eq!(passed, "ok: 4 workers in 2 groups\n");
    assert_eq!(app.path().read_dir().unwrap().count(), 0);

    assert!(cluster(&app, &["--check", "a", "-P", "no/pid"]).fails(2).contains("pidfile"));
    let no_redis = run(app.cluster(&["--check", "a"]).env("PATH", "/nowhere")).fails(2);
    assert!(no_redis.contains("needs redis-server or valkey-server"), "{no_redis}");
    app.write("cluster.toml", "[job.Resize]\ncommand = './resize'");
    assert!(cluster(&app, &["--check", "a"]).fails(2).contains("job `Resize`: command not found"));
}

#[test]
fn a_reader_that_leaves_is_no_fault() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let app = app!();
    let mut command = app.cluster(&["--list-queues", "a"]);
    let mut process = Process::spawn_as_is(command.stdout(writer).stderr(Stdio::piped()));
    assert!(process.wait().success());
}
