//! A group loads only the Bundler groups and files that it names.

use cluster_test_support::app;

use crate::shop::{Shop, names};

#[test]
fn the_examples_engine_loads_in_one_group_only() {
    let app = app!();
    app.copy_from("examples/partial-loading");
    let cluster = app.start(&["--start", "fork"]);
    app.ctl(&["enqueue", "PingJob", "--queue", "pings"]).succeeds();
    app.ctl(&["enqueue", "InvoiceJob", "[42]", "--queue", "invoices"]).succeeds();
    cluster.wait_for_line("Pong from a worker for monitoring; Nokogiri is not loaded");
    cluster.wait_for_line("Prepared Invoice 42");
}

#[test]
fn a_plain_app_gets_its_gems_before_it_and_its_files_after_it() {
    let shop = Shop::plain_with("Journal.write(:boot, \"app sees #{defined?(SQLite3).inspect}\")");
    shop.write("Gemfile", "gem 'sidekiq'\ngem 'sqlite3', group: :storage\n");
    shop.write("extra.rb", "Journal.write(:boot, \"extra in #{ENV['CLUSTER_GROUP']}\")");
    shop.write(
        "cluster.toml",
        r#"
        [[group]]
        queues = "a"
        [[group]]
        name = "heavy"
        queues = "b"
        bundler_groups = ["storage"]
        require_files = ["extra.rb"]
        "#,
    );
    let _cluster = shop.start(&[]);
    let boots = shop.journal("boot");
    assert_eq!(names(&boots), ["app sees \"constant\"", "app sees nil", "extra in heavy"]);
}

#[test]
fn an_unknown_bundler_group_is_refused_with_the_known_ones() {
    let shop = Shop::plain();
    shop.write("Gemfile", "gem 'sidekiq'\ngem 'sqlite3', group: :storage\n");
    shop.write("cluster.toml", "bundler_groups = [\"storge\"]\n");
    let mut cluster = shop.launch(&["default"]);
    assert_eq!(cluster.wait().code(), Some(1));
    cluster.wait_for_line("names storge, but the Gemfile's groups are default, storage");
}
