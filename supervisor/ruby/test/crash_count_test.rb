# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/crash_count"

# ClusterLauncher::CrashCount, without Redis.
class CrashCountTest < Minitest::Test
  def test_the_member_goes_wherever_it_is
    ['{"crash_count":2,"class":"A"}', '{"class":"A","crash_count":1}'].each do |json|
      assert_equal '{"class":"A"}', ClusterLauncher::CrashCount.clear(json)
    end
  end

  def test_anything_else_keeps_its_text
    ['{ "args":[{"crash_count":1}] }', '["crash_count"]', "not JSON"].each do |json|
      assert_same json, ClusterLauncher::CrashCount.clear(json)
    end
  end
end
