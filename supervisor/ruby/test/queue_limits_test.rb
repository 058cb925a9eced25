# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/queue_limits"

# ClusterLauncher::QueueLimits, without Redis.
class QueueLimitsTest < Minitest::Test
  def test_the_catalog_of_the_workers_own_plan_wins
    Dir.mktmpdir do |dir|
      ENV.update("CLUSTER_STATE_DIR" => dir, "CLUSTER_CATALOG_FILE" => nil)
      write("#{dir}/catalog.json", { name: "a", limit: 0 }, { name: "b" }, { name: "unserved", limit: 1 })
      assert_equal({ "a" => { "limit" => 0 } }, ClusterLauncher::QueueLimits.of(%w[a b]).first)

      ENV["CLUSTER_CATALOG_FILE"] = write("#{dir}/own.json", { name: "a", process_limit: 2 })
      assert_equal({ "a" => { "process_limit" => 2 } }, ClusterLauncher::QueueLimits.of(%w[a b]).first)
    end
  end

  def test_blocking_is_written_as_the_store_writes_it
    Dir.mktmpdir do |dir|
      { true => "1", [] => "1", %w[b c] => "b,c", ["1"] => "1,", ["true"] => "true," }.each do |blocking, value|
        ENV["CLUSTER_CATALOG_FILE"] = write("#{dir}/own.json", { name: "a", blocking: blocking })
        assert_equal value, ClusterLauncher::QueueLimits.of(["a"]).dig(0, "a", "block")
      end
    end
  end

  private

  def write(path, *queues)
    path.tap { File.write(path, JSON.generate(queues: queues)) }
  end
end
