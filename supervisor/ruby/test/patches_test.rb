# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/patches"

# ClusterLauncher::Patches, against the Sidekiq that is installed.
class PatchesTest < Minitest::Test
  def test_this_sidekiq_has_every_method
    assert_silent { ClusterLauncher::Patches.check }
  end

  def test_a_missing_method_or_class_is_named
    wanted = { "Sidekiq::CLI" => %i[run gone frozen?], "Sidekiq::Nothing.singleton_class" => %i[create] }
    _, said = capture_io { assert_raises(SystemExit) { ClusterLauncher::Patches.check(wanted) } }
    assert_includes said, "has no Sidekiq::CLI#gone, Sidekiq::CLI#frozen?, Sidekiq::Nothing.create, which"
  end

  def test_our_own_wrapper_does_not_pass_for_sidekiqs_method
    Sidekiq::Manager.prepend(ClusterLauncher.const_set(:Wrapper, Module.new { attr_reader :renamed }))
    capture_io { assert_raises(SystemExit) { ClusterLauncher::Patches.check("Sidekiq::Manager" => %i[renamed]) } }
  end
end
