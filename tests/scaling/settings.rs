//! The keys of a range, as `--explain` and `--check` see them.

use cluster_test_support::{app, run};

#[test]
fn explain_shows_where_each_latency_comes_from() {
    let app = app!();
    let queues = "[{ name = 'set', latency = '90s' }, { name = 'within_5_minutes', urgency = 'high' }, \
                  { name = 'urgent', urgency = 'high' }, { name = 'other' }]";
    app.write("cluster.toml", format!("processes = '0..8'\nmax_processes = 6\nqueue = {queues}"));
    let explain =
        |args: &[&str]| run(&mut app.cluster(&[&["*", "--explain"], args].concat())).succeeds();
    let shown = explain(&[]);
    for line in [
        "Group *: 0 to 8 built-in workers",
        "set (latency 1m 30s from its [[queue]])",
        "within_5_minutes (latency 5m from the queue's name)",
        "urgent (latency 10s from the queue's urgency)",
        "other (latency 1m from the default)",
        "All groups together stay within 6 workers",
    ] {
        assert!(shown.contains(line), "{line} in\n{shown}");
    }
    assert!(explain(&["--latency=2"]).contains("urgent (latency 2s from --latency)"));
}

#[test]
fn a_range_that_cannot_work_is_refused_with_the_fix() {
    for (config, args, fix) in [
        ("processes = '8..2'", &["a"][..], "as in 0..8"),
        ("processes = '0..2'\nlatency = 0", &["a"], "`latency` must be above 0"),
        ("processes = '2..4'\nmax_processes = 3", &["a", "b"], "at least 4 workers"),
        ("processes = '0..2'", &["a", "--", "true"], "REDIS_URL or --redis-url"),
        ("[[group]]\nqueues = 'a'\nmemory.budget = '1GB'", &[], "move it from [group.memory]"),
    ] {
        let app = app!();
        app.write("cluster.toml", config);
        let error = run(&mut app.cluster(&[&["--check"], args].concat())).fails(2);
        assert!(error.contains(fix), "{config}: {error}");
    }
}

#[test]
fn its_keys_are_not_ignored_in_silence_without_a_range() {
    let app = app!();
    app.write("cluster.toml", "latency = 5\nscale_down_after = 5\nmemory.budget = '1MB'");
    let warnings = run(&mut app.cluster(&["a", "--check"])).stderr;
    for key in ["latency", "scale_down_after", "budget"] {
        assert!(warnings.contains(&format!("`{key}` has no effect")), "{warnings}");
    }
}

/// Workers of the first release refuse a catalog with a key that they do not know.
#[test]
fn a_queues_latency_stays_out_of_the_stored_catalog() {
    let app = app!();
    app.write("cluster.toml", "processes = '0..1'\nqueue = [{ name = 'a', latency = 5 }]");
    let cluster = app.start(&["a"]);
    assert_eq!(cluster.status().groups[0].scaling.unwrap().target_seconds, 5.0);
    assert_eq!(app.read(".cluster/catalog.json"), r#"{"version":1,"queues":[{"name":"a"}]}"#);
}
