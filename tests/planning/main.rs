//! What `cluster` makes of its arguments, environment, config and catalog.

mod catalogs;
mod commands;
mod faults;
mod groups;
mod rules;
mod running;
mod the_apps_settings;

use cluster_test_support::{App, Finished, app, run};

const CATALOG: &str = "---
- :name: cronjob:prune
  :worker_name: Exports::PruneWorker
  :feature_category: :importers
  :has_external_dependencies:
  :urgency: :low
  :resource_boundary: :unknown
  :weight: 2
  :tags:
  - :needs_own_queue
- :name: cronjob:digest
  :feature_category: :email
  :urgency: :low
  :resource_boundary: :memory
- :name: mailers
  :feature_category: :email
  :has_external_dependencies: true
  :urgency: :high
  :resource_boundary: :unknown
  :tags: []
- :name: merge
  :feature_category: :code_review
  :urgency: :high
  :resource_boundary: :cpu
";

/// An app with four queues in its `all_queues.yml`.
fn app_with_catalog() -> App {
    let app = app!();
    app.write("app/workers/all_queues.yml", CATALOG);
    app
}

#[track_caller]
fn cluster(app: &App, args: &[&str]) -> Finished {
    run(&mut app.cluster(args))
}

/// What `--list-queues` prints, on one line.
#[track_caller]
fn listed(app: &App, args: &[&str]) -> String {
    let queues = cluster(app, &[&["--list-queues"], args].concat()).succeeds();
    queues.lines().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn dryrun(app: &App, args: &[&str]) -> String {
    cluster(app, &[&["--dryrun"], args].concat()).succeeds()
}
