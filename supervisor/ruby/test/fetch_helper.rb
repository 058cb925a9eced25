# frozen_string_literal: true

require "json"
require "minitest/autorun"
require "sidekiq"
require "sidekiq/cli"
require "tmpdir"

# What the fetch classes need of launcher.rb, which loads only where `cluster` has put the Lua scripts.
module ClusterLauncher
  class Refusal < StandardError; end

  def self.now
    Process.clock_gettime(Process::CLOCK_MONOTONIC)
  end

  def self.utf8(value)
    String.new(value.to_s, encoding: Encoding::UTF_8).scrub
  end
end
