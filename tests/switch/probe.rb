# frozen_string_literal: true

# Notes, in the file `seen`, the settings that Sidekiq has when it starts to fetch.

require_relative "jobs"

# What is in force, in the same shape for every version of Sidekiq.
module Probe
  KEYS = %i[timeout tag max_retries dead_max_jobs house_key].freeze

  def run(*)
    File.write("seen", "#{JSON.generate(Probe.settings)}\n", mode: "a")
    super
  end

  def self.config
    Sidekiq.respond_to?(:default_configuration) ? Sidekiq.default_configuration : Sidekiq.options
  end

  def self.settings
    KEYS.to_h { |key| [key, config[key]] }.merge(
      capsules: capsules, environment: ENV.values_at("RAILS_ENV", "RACK_ENV"), debug: Sidekiq.logger.debug?,
      named: config[:queues].map { |queue| Array(queue).first }.uniq
    )
  end

  def self.capsules
    return { default: capsule(config[:queues], config[:strict], config[:concurrency]) } if config.is_a?(Hash)

    running = config.capsules.reject { |_, each| each.queues.empty? }
    running.transform_values { |each| capsule(each.queues, each.mode == :strict, each.concurrency) }
  end

  def self.capsule(queues, strict, threads)
    { queues: queues, strict: queues.uniq.size == 1 || strict == true, threads: threads }
  end
end

Sidekiq::Launcher.prepend(Probe)
