# frozen_string_literal: true

module ClusterLauncher
  # What is wrong with the way Sidekiq's Redis is set up. Sidekiq says it too, but through a logger
  # that apps silence.
  module RedisWarnings
    class << self
      # Never raises: a server that does not tell is no reason not to start.
      #: () -> Array[String]
      def all
        [eviction(Compat.config.redis_info)].compact
      rescue StandardError
        []
      end

      private

      #: (Hash[String, String]) -> String?
      def eviction(info)
        policy = info["maxmemory_policy"].to_s
        return if ["", "noeviction"].include?(policy)

        "Redis has maxmemory-policy #{policy}, so it deletes Sidekiq's data when it reaches its memory limit; " \
          "set maxmemory-policy to noeviction"
      end
    end
  end
end
