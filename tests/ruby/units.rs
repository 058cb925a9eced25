//! The launcher's own unit tests, and its list of Sidekiq's private methods.

use cluster_test_support::{checkout, run, tool};

use crate::shop::Shop;

#[test]
fn the_launchers_unit_tests_pass() {
    let files = checkout().join("supervisor/ruby/test").read_dir().unwrap();
    let tests = files.map(|file| file.unwrap().path());
    let tests = Vec::from_iter(tests.filter(|path| path.to_string_lossy().ends_with("_test.rb")));
    assert!(!tests.is_empty());
    for test in tests {
        let said = run(tool("ruby").arg(&test).env("LANG", "C.UTF-8")).succeeds();
        assert!(
            said.contains("0 failures, 0 errors, 0 skips") && !said.contains("\n0 runs"),
            "{said}"
        );
    }
}

#[test]
fn every_method_that_the_launcher_wraps_is_on_its_list() {
    let shop = Shop::plain_with(
        "class Unlisted
           include Sidekiq::Worker
           def perform(*)
             holders = ObjectSpace.each_object(Module).select { _1.name.to_s.start_with?('Sidekiq::') }
             wrapped = holders.flat_map { [[_1.name, _1], [\"#{_1.name}.singleton_class\", _1.singleton_class]] }.flat_map do |name, holder|
               ours = holder.ancestors.take_while { _1 != holder }.select { _1.name.to_s.start_with?('ClusterLauncher') }
               names = ours.flat_map { _1.instance_methods(false) + _1.private_instance_methods(false) }
               names.select { holder.instance_method(_1).super_method }.map { [name, _1] }
             end
             unlisted = wrapped.reject { |name, method| ClusterLauncher::Patches::METHODS[name]&.include?(method) }
             Journal.write(:done, \"#{wrapped.size > 10} #{unlisted}\")
           end
         end",
    );
    let _cluster = shop.start(&["--reliable-fetch"]);
    shop.enqueue("default", "Unlisted", "");
    assert_eq!(shop.wait_for_journal("done", 1)[0]["name"], "true []");
}

#[test]
fn a_sidekiq_that_lacks_a_method_fails_the_start_and_names_it() {
    let shop = Shop::plain();
    shop.write("future.rb", "require 'sidekiq/cli'; Sidekiq::Processor.remove_method(:dispatch)");
    let mut cluster =
        cluster_test_support::App::launch(&shop, shop.cluster(&[]).env("RUBYOPT", "-r./future"));
    assert_eq!(cluster.wait().code(), Some(1));
    cluster.wait_for_line("has no Sidekiq::Processor#dispatch, which the launcher needs");
}
