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
    # From 7.1, Rails's own eager loading needs Action Pack, so only the app's code is loaded ahead.
    config.eager_load = false
    config.after_initialize { Zeitwerk::Loader.eager_load_all }
    config.logger = Logger.new($stdout)
  end
end
