# frozen_string_literal: true

require_relative "numbered"

Redis.silence_deprecations = true if defined?(Redis) && Redis.respond_to?(:silence_deprecations=)
Sidekiq.logger.level = :warn

class NumberedJob
  include Sidekiq::Job

  def perform(number, seconds)
    Numbered.run(number, seconds, Process.pid)
  end
end
