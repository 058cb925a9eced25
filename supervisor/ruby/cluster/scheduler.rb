# frozen_string_literal: true

module ClusterLauncher
  # Moves due jobs from `retry` and `schedule` to their queues. Sidekiq's own way is to remove a job
  # and then push it, so a kill in between loses it. Here the job is first postponed, which keeps
  # other processes off it, and removed only after the push; client middleware runs as usual.
  class Scheduler
    POSTPONE_ONE = <<~LUA
      --!df flags=allow-undeclared-keys
      local job = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', ARGV[1], 'LIMIT', 0, 1)[1]
      if job then redis.call('ZADD', KEYS[1], ARGV[2], job) end
      return job
    LUA

    #: (*untyped) -> void
    def initialize(*)
      @done = false
    end

    #: () -> void
    def enqueue_jobs
      %w[retry schedule].each do |set|
        while !@done && (payload = postpone_one(set))
          move(set, payload)
        end
      end
    end

    #: () -> void
    def terminate
      @done = true
    end

    private

    #: (String) -> String?
    def postpone_one(set)
      now = Time.now.to_f
      Sidekiq.redis { |redis| redis.call("EVAL", POSTPONE_ONE, 1, set, now, now + Lease.lifetime) }
    end

    # A job that cannot be pushed comes due again, and holds up no other meanwhile.
    #: (String, String) -> void
    def move(set, payload)
      Sidekiq::Client.push(Sidekiq.load_json(payload))
      Sidekiq.redis { |redis| redis.call("ZREM", set, payload) }
    rescue StandardError => e
      raise if Connection.outage?(e)

      Sidekiq.logger.error("Cannot enqueue a job from #{set}, where it stays: #{e.class}: #{e.message}")
    end
  end
end
