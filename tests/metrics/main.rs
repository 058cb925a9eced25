//! The exporter, its dashboard and its alert rules.

mod alone;
mod jobs;
mod prometheus;
mod supervised;

use std::fs::File;

use cluster_test_support::{App, Cluster, Scrape, free_port, tool};

/// A ready cluster, and the port of its exporter.
#[track_caller]
fn start(app: &App, args: &[&str]) -> (Cluster, u16) {
    let port = free_port();
    (app.start(&[&["--metrics-listen", &port.to_string()], args].concat()), port)
}

/// Fails the test unless Prometheus's own parser and linter accept the scrape.
#[track_caller]
fn assert_well_formed(app: &App, scrape: &Scrape) {
    let text = File::open(app.write("scrape.txt", &scrape.0)).unwrap();
    let checked = tool("promtool").args(["check", "metrics"]).stdin(text).output().unwrap();
    assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));
}
