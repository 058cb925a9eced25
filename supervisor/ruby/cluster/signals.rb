# frozen_string_literal: true

module ClusterLauncher
  # Stock Sidekiq dies on HUP, USR1 and USR2 without requeuing the jobs that it is running.
  module Signals
    UNTRAPPED = %w[DEFAULT SYSTEM_DEFAULT].freeze

    class << self
      # Comes after the app has booted, so that an app's handler never chains to one of these.
      #: () -> void
      def install
        trap_unless_taken("HUP") do
          log("Received HUP, stopping gracefully")
          Process.kill("TERM", Process.pid)
        end
        %w[USR1 USR2].each do |name|
          trap_unless_taken(name) { log("Received #{name}, which the app does not handle") }
        end
      end

      private

      #: (String) { () -> void } -> void
      def trap_unless_taken(name, &handler)
        previous = Signal.trap(name, &handler)
        Signal.trap(name, previous) unless UNTRAPPED.include?(previous)
      end

      # A logger takes a lock, which a signal handler may not.
      #: (String) -> void
      def log(message)
        Thread.new { Sidekiq.logger.info(message) }
      end
    end
  end
end
