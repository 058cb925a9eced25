# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/reporter"

# ClusterLauncher::Reporter, without Redis.
class ReporterTest < Minitest::Test
  Parent = Struct.new(:report_file, :metrics_socket) do
    def nudge_after_jobs?
      false
    end
  end

  def setup
    @dir = Dir.mktmpdir
    @reporter = ClusterLauncher::Reporter.new(Parent.new("#{@dir}/report"))
  end

  def teardown
    FileUtils.rm_rf(@dir)
    ClusterLauncher::RedisHealth.reached
  end

  def test_a_running_job_shows_under_its_wrapped_class
    @reporter.track({ "jid" => "1", "class" => "Wrapper", "wrapped" => "Mail" }, "q") do
      assert_equal %w[1 Mail q], report["running"].first.values_at("jid", "worker_class", "queue")
    end
    assert_empty report["running"]
  end

  def test_the_report_returns_with_its_directory
    report
    FileUtils.rm_rf(@dir)
    capture_subprocess_io { @reporter.claims = [] }
    Dir.mkdir(@dir)
    assert report["beat"]
  end

  def test_an_outage_keeps_the_time_at_which_it_began
    [1.5, 2.5].each { |time| ClusterLauncher::RedisHealth.lost(time) }
    assert_in_delta 1.5, report["redis_lost_at"]
    ClusterLauncher::RedisHealth.reached
    refute_includes report, "redis_lost_at"
  end

  private

  def report
    @reporter.claims = []
    JSON.parse(File.readlines("#{@dir}/report").first)
  end
end
