//! Routes, rates and the limits of classes, as planning sees them.

use crate::{app_with_catalog, cluster};

const RULES: &str = "
[job.'Exports::PruneWroker']
limit = 1
[job.Report]
limit = 2
rate = '10/60s'
[[route]]
jobs = 'feature_category=importers'
queue = 'merge'
[[route]]
jobs = 'Exports::PruneWorker'
queue = 'mailers'
[[route]]
jobs = 'urgency=none'
queue = 'mailers'
[[route]]
jobs = 'Report'
queue = 'nowhere'
";

#[test]
fn explain_shows_where_each_class_goes_and_warns_of_routes_that_will_not_work() {
    let app = app_with_catalog();
    app.write("cluster.toml", RULES);
    let explained = cluster(&app, &["--explain", "--worker=sidekiq", "--reliable-fetch", "*"]);
    let warnings = Vec::from_iter(explained.stderr.lines().filter(|line| line.contains("route")));
    let expected = [
        "`Exports::PruneWorker` never applies",
        "`urgency=none` matches no class",
        "`nowhere`, which no group",
    ];
    assert_eq!(warnings.len(), 3, "{warnings:?}");
    assert!(warnings.iter().zip(expected).all(|(line, text)| line.contains(text)), "{warnings:?}");
    assert!(explained.stderr.contains("did you mean `Exports::PruneWorker`?"));
    let text = explained.succeeds();
    for line in [
        "  class Report: rate 10/1m\n",
        "  Exports::PruneWorker goes to merge (jobs = \"feature_category=importers\")\n",
        "  Report goes to nowhere",
    ] {
        assert!(text.contains(line), "{text}");
    }

    let stock = cluster(&app, &["--explain", "--worker=sidekiq", "*"]).stderr;
    assert!(stock.contains("stock Sidekiq ignores rates, routes and the limits"), "{stock}");
}
