//! The exporter, its dashboard and its alert rules.

mod alone;

use std::fs::File;

use cluster_test_support::{App, Scrape, tool};

/// Fails the test unless Prometheus's own parser and linter accept the scrape.
#[track_caller]
fn assert_well_formed(app: &App, scrape: &Scrape) {
    let text = File::open(app.write("scrape.txt", &scrape.0)).unwrap();
    let checked = tool("promtool").args(["check", "metrics"]).stdin(text).output().unwrap();
    assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));
}
