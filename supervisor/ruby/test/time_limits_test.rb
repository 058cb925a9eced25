# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/time_limits"

# ClusterLauncher::TimeLimits, without Redis.
class TimeLimitsTest < Minitest::Test
  def test_a_limit_is_seconds_or_has_a_unit
    limits = [2, "2", 0.5, "500ms", " 1.5 m", "1h", 1e300, nil, false].map { ClusterLauncher::TimeLimits.seconds(_1) }
    assert_equal [2, 2, 0.5, 0.5, 90, 3600, 1e9, nil, nil], limits
  end

  def test_anything_else_is_logged
    logged = []
    Sidekiq.logger.define_singleton_method(:error) { |message| logged << message }
    assert_nil ClusterLauncher::TimeLimits.seconds("soon")
    assert_includes logged.first, 'Ignoring the cluster_timeout "soon"'
  end
end
