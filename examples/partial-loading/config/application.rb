# frozen_string_literal: true

require "bundler/setup"
require "rails"
require "active_job/railtie"

Bundler.require(*Rails.groups)

# Debian pairs Sidekiq 6.4 with a redis gem that warns on every fetch.
Redis.silence_deprecations = true if defined?(Redis) && Redis.respond_to?(:silence_deprecations=)

module PartialLoading
  class Application < Rails::Application
    config.load_defaults 6.1
    config.cache_classes = true
    config.eager_load = true
    config.logger = Logger.new($stdout)
  end
end
