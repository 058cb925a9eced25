# frozen_string_literal: true

require_relative "numbered"

Redis.silence_deprecations = true if defined?(Redis) && Redis.respond_to?(:silence_deprecations=)
Sidekiq.logger.level = :warn

class NumberedJob
  include Sidekiq::Job

  #: (Integer, Numeric) -> void
  def perform(number, seconds)
    Numbered.run(number, seconds, Process.pid)
  end
end

class RuledJob < NumberedJob; end

# Client middleware that puts a due job off for as long as it is held.
class DeferWhileHeld
  #: (untyped, Hash[String, untyped], *untyped) { () -> untyped } -> untyped
  def call(_job_class, job, *)
    number = job["args"].first
    if Numbered.held?(number)
      job["at"] = Time.now.to_f + 0.1
      Numbered.record("deferred", number, Process.pid, Numbered.now)
    end
    yield
  end
end

Sidekiq.configure_server do |config|
  config.client_middleware { |chain| chain.add(DeferWhileHeld) }
  # Stock Sidekiq is kept off the scheduled jobs, which it may lose.
  interval = ENV["CLUSTER_GROUP"] == "stock" ? 86_400 : 1
  (config.respond_to?(:[]=) ? config : config.options)[:poll_interval_average] = interval
end
