# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/job_metrics"
require_relative "../cluster/reporter"

# ClusterLauncher::JobMetrics, without Redis.
class JobMetricsTest < Minitest::Test
  Parent = Struct.new(:sent, :listening, :metrics_socket) do
    def offer(datagram, _path)
      sent.concat(JSON.parse(datagram)["jobs"]) if listening
    end
  end

  def setup
    @parent = Parent.new([], true)
    @metrics = ClusterLauncher::JobMetrics.new(@parent)
  end

  def test_a_wait_is_read_in_seconds_and_in_milliseconds
    run = ClusterLauncher::Run.new({ "class" => "A" }, "q")
    [run.started_at - 3, ((run.started_at - 3) * 1000).round].each do |enqueued_at|
      @metrics.start(run, { "enqueued_at" => enqueued_at })
      @metrics.count(run, :done)
    end
    @metrics.finish
    assert_in_delta 6.0, @parent.sent.dig(0, "wait", "sum"), 0.01
  end

  def test_nothing_is_lost_while_the_exporter_is_away
    @parent.listening = false
    @metrics.count_death("q", "A")
    @metrics.send_if_due
    @metrics.count_death("q", "A" * 201)
    @parent.listening = true
    @metrics.finish
    assert_equal([["A", 1], ["(other)", 1]], @parent.sent.map { |entry| entry.values_at("worker", "dead") })
  end
end
