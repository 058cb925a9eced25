# frozen_string_literal: true

require "sidekiq/scheduled"

module ClusterLauncher
  # Prepended to Sidekiq::Scheduled::Poller, which polls the less often the more processes share
  # that work. Rust workers leave Ruby's due jobs alone, so they must not count.
  module Poller
    private

    #: () -> Integer
    def process_count
      in_rust = Sidekiq.redis { |redis| redis.call("SINTER", "processes", "cluster:rust_processes") }
      [super - in_rust.size, 1].max
    end
  end
end
