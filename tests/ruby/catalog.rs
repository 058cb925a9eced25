//! `clusterctl catalog`.

use cluster_test_support::{app, run};

#[test]
fn a_rails_apps_classes_become_a_catalog_that_selectors_use() {
    let app = app!().with_rails();
    app.write(
        "app/mailers/news_mailer.rb",
        "class NewsMailer < ActionMailer::Base; def news; end; end",
    );
    app.write(
        "app/jobs/application_job.rb",
        "class ApplicationJob < ActiveJob::Base; queue_as :base; end",
    );
    app.write(
        "app/jobs/routed_job.rb",
        "class RoutedJob < ApplicationJob; queue_as { arguments.first.shard }; def perform(_); end; end",
    );
    app.write("config/initializers/loud.rb", "puts 'booting'");
    app.write(
        "config/initializers/mail.rb",
        "ActionMailer::Base.deliver_later_queue_name = 'mail'",
    );
    let written = app.ctl(&["catalog", "-r", "."]);
    assert!(written.stderr.contains("RoutedJob chooses its queue at run time"), "{written:?}");
    app.write("queues.yml", written.succeeds());

    let select =
        |group| run(&mut app.cluster(&["--catalog", "queues.yml", "--list-queues", group]));
    assert_eq!(select("*").succeeds(), "default\nmail\norders\nreceipts\n");
    assert_eq!(select("urgency=high&feature_category=checkout").succeeds(), "orders\n");
    assert_eq!(select("worker_name=Nested::Enqueue").succeeds(), "default\n");
}

#[test]
fn classes_that_share_a_queue_but_disagree_are_named() {
    let app = app!();
    app.write(
        "app.rb",
        r#"
        class Base; include Sidekiq::Job; sidekiq_options queue: 'a: "b" #c', resource_boundary: :cpu; end
        class Fast < Base; sidekiq_options urgency: :high, tags: [:x]; def perform; end; end
        class Slow < Base; sidekiq_options urgency: :low, tags: ['y']; def perform; end; end
        "#,
    );
    let written = app.ctl(&["catalog", "-r", "app.rb", "-o", "queues.yml"]);
    assert!(written.stderr.contains("disagree on urgency: high (Fast) against low (Slow)"));
    assert_eq!(written.succeeds(), "");
    let expected = r#"- name: "a: \"b\" #c"
  worker_name: ["Fast","Slow"]
  resource_boundary: "cpu"
  tags: ["x","y"]
  classes:
  - worker_name: "Fast"
    resource_boundary: "cpu"
    urgency: "high"
    tags: ["x"]
  - worker_name: "Slow"
    resource_boundary: "cpu"
    urgency: "low"
    tags: ["y"]
"#;
    assert!(app.read("queues.yml").ends_with(expected), "{}", app.read("queues.yml"));
}

#[test]
fn an_app_that_does_not_load_leaves_the_old_catalog() {
    let app = app!();
    app.write("queues.yml", "- old\n");
    app.write("broken.rb", "raise 'no database'");
    app.write("empty.rb", "");
    for (entry, cause) in [
        ("broken.rb", "no database"),
        ("empty.rb", "defines no job classes"),
        ("missing.rb", "cannot read missing.rb"),
        (".", "is no Rails app"),
    ] {
        let error = app.ctl(&["catalog", "-r", entry, "-o", "queues.yml"]).fails(1);
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(app.read("queues.yml"), "- old\n");
}
