//! Queue groups and selectors.

use cluster_test_support::app;

use crate::{app_with_catalog, cluster, dryrun, listed};

#[test]
fn a_group_is_names_namespaces_a_star_or_a_selector() {
    let app = app_with_catalog();
    for (args, queues) in [
        (&["merge, mailers"][..], "mailers merge"),
        (&["merge", "mailers"], "merge mailers"),
        (&["cronjob"], "cronjob cronjob:digest cronjob:prune"),
        (&["cron"], "cron"),
        (&["*"], "cronjob:digest cronjob:prune mailers merge"),
        (&["*,mailers"], "mailers"),
        (&["cronjob,merge", "--negate"], "mailers"),
        (&["urgency=high&resource_boundary!=cpu"], "mailers"),
        (&["urgency=low&resource_boundary=memory|name=merge"], "cronjob:digest merge"),
        (&["urgency = low & (resource_boundary = memory | name = merge)"], "cronjob:digest"),
        (&["worker_name=Exports::PruneWorker"], "cronjob:prune"),
        (&["queue_namespace=cronjob&tags!=needs_own_queue,other"], "cronjob:digest"),
        (&["feature_category=email&has_external_dependencies=false"], "cronjob:digest"),
        (&["-n", "urgency=low"], "mailers merge"),
        (&["--experimental-queue-selector", "name=merge"], "merge"),
    ] {
        assert_eq!(listed(&app, args), queues, "{args:?}");
    }
}

#[test]
fn threads_follow_the_queues_within_the_limits() {
    let app = app!();
    let many = (0..60).map(|n| format!("q{n}")).collect::<Vec<_>>().join(",");
    for (args, threads) in [
        (&["a,b"][..], 3),
        (&["a,a,a"], 4),
        (&[&many], 50),
        (&[&many, "-m", "0"], 61),
        (&["a,b", "-m2"], 2),
        (&["a", "--min-concurrency", "10"], 10),
        (&["a", "--min-concurrency", "10", "-m", "0"], 10),
        (&["a", "--min-concurrency", "10", "--max-concurrency", "7"], 7),
        (&["a", "-m2", "-c", "80"], 80),
        (&["a", "-c", "0"], 2),
    ] {
        let shown = dryrun(&app, &[args, &["--", "echo", "{concurrency}"]].concat());
        assert_eq!(shown, format!("echo {threads}\n"), "{args:?}");
    }
}

#[test]
fn what_is_probably_not_meant_draws_a_warning() {
    let app = app_with_catalog();
    for (args, warning) in [
        (&["mialers"][..], "`mialers` is not a known queue; did you mean `mailers`?"),
        (&["cronjobs"], "did you mean `cronjob`?"),
        (&["mailers merge"], "separate queues with commas"),
        (&["*,merge"], "`*` is ignored beside other names"),
        (&["urgency=hihg,low"], "no queue has urgency `hihg`; did you mean `high`?"),
        (&["has_external_dependencies=yes"], "takes `yes` as false"),
        (&["-n", "merge", "mailers"], "leaves out `merge`, still served by group `not:mailers`"),
    ] {
        let outcome = cluster(&app, &[args, &["-d"]].concat());
        assert!(outcome.status.success() && outcome.stderr.contains(warning), "{outcome:#?}");
    }
    assert_eq!(cluster(&app, &["-d", "reports,cronjob", "urgency=high", "*"]).stderr, "");
    assert_eq!(cluster(&app, &["-dn", "merge,mailers", "urgency=high"]).stderr, "");
}

#[test]
fn a_group_that_cannot_work_is_an_error_that_names_it() {
    let app = app_with_catalog();
    for (args, error) in [
        (&["merge", "urgency=none"][..], "`urgency=none` matches no queue"),
        (&["-n", "*"], "negating `*` leaves no queue"),
        (&["-n", "cronjob,mailers,merge"], "negating `cronjob,mailers,merge` leaves no queue"),
        (&[" , "], "the group \" , \" is empty"),
        (&["a\nb"], "control character"),
        (&["urgncy=high"], "column 1: unknown attribute `urgncy`; did you mean `urgency`?"),
        (&["urgency=high;x"], "column 13"),
        (&["--queue-selector", "merge"], "group `merge`: with --queue-selector"),
        (&[], "no queue group is given"),
    ] {
        let stderr = cluster(&app, args).fails(2);
        assert!(stderr.starts_with("cluster: ") && stderr.contains(error), "{args:?}: {stderr}");
    }
}

#[test]
fn explain_shows_each_group_and_what_none_serves() {
    let app = app_with_catalog();
    let shown = cluster(&app, &["--explain", "merge,merge,other", "name=mailers"]).succeeds();
    let (queues, _settings) = shown.split_once("\nSettings of").unwrap();
    let (catalog, groups) = queues.split_once('\n').unwrap();
    assert!(catalog.starts_with("Catalog: 4 queues in /"), "{catalog}");
    let expected = "
Group merge,merge,other: 1 built-in worker with 4 threads, 2 queues
  merge (weight 2)
  other

Group name=mailers: 1 built-in worker with 2 threads, 1 queue
  mailers

Served by no group: 2 queues
  cronjob:prune
  cronjob:digest
";
    assert_eq!(groups, expected);
}

#[test]
fn the_configs_groups_are_used_unless_the_command_line_has_some() {
    let app = app_with_catalog();
    app.write(
        "cluster.toml",
        r#"
        command = ["run", "{worker_id}", "{queues}", "{concurrency}"]
        min_concurrency = 5

        [[group]]
        queues = "urgency=high"
        processes = 2
        concurrency = 10

        [[group]]
        queues = "*"
        exclude = "urgency=high"
        "#,
    );
    let expected = "run 0 mailers,merge 10\nrun 1 mailers,merge 10\n\
                    run 2 cronjob:prune,cronjob:digest 5\n";
    assert_eq!(dryrun(&app, &[]), expected);
    assert_eq!(dryrun(&app, &["other"]), "run 0 other 5\n");
}

#[test]
fn blocking_needs_strict_order() {
    let app = app!();
    app.write("cluster.toml", "[[queue]]\nname = 'a'\nblocking = true");
    assert!(dryrun(&app, &["a,b"]).ends_with(" -qa -qb\n"));
    assert!(dryrun(&app, &["b,c", "--order", "strict"]).ends_with(" -qb -qc\n"));
    let error = cluster(&app, &["a,b,b", "--check"]).fails(2);
    assert!(error.contains("`a` is blocking, which needs strict order"), "{error}");
    let warning = cluster(&app, &["-d", "a", "--worker", "sidekiq"]).stderr;
    assert!(warning.contains("limits of `a` only with --reliable-fetch"), "{warning}");
}
