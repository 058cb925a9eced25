# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/sentinels"

# ClusterLauncher::Sentinels, without Redis.
class SentinelsTest < Minitest::Test
  # Without a `master`, it cannot be reached.
  Member = Struct.new(:master, :epoch, :calls) do
    def call(command)
      self.calls = calls.to_i + 1
      raise IOError unless master

      command[1] == "MASTER" ? ["config-epoch", epoch.to_s] : [master, "1"]
    end

    def address; end
    def close; end
  end

  def test_the_highest_epoch_of_a_majority_wins
    members = [Member.new("old", 0), Member.new("new", 1), Member.new("new", 1)]
    assert_equal "new", master(ClusterLauncher::Sentinels.new("main", members.dup))
    assert_nil members.last.calls
  end

  def test_only_a_majority_takes_the_epoch_back
    stale, other, = members = [Member.new("old", 0), Member.new("new", 1), Member.new]
    sentinels = ClusterLauncher::Sentinels.new("main", members)
    master(sentinels)
    other.master = nil
    assert_equal "new", master(sentinels)
    other.master = stale.master
    other.epoch = 0
    assert_equal "old", master(sentinels)
  end

  def test_one_that_fails_is_not_waited_for_again
    members = [Member.new, Member.new("a", 0), Member.new("a", 0)]
    sentinels = ClusterLauncher::Sentinels.new("main", members.dup)
    3.times { assert_equal "a", master(sentinels) }
    assert_equal 1, members.first.calls
  end

  private

  def master(sentinels)
    sentinels.refresh
    sentinels.master.first
  end
end
