# frozen_string_literal: true

require "sidekiq"
require "sidekiq/api"

SETTINGS = Sidekiq.respond_to?(:default_configuration) ? Sidekiq.default_configuration : Sidekiq.options
SETTINGS[:poll_interval_average] = 0.2

module Relay
  # Implemented by the puppet.
  class Rust
    include Sidekiq::Worker
  end

  # Records what has come back from Rust.
  class Ruby
    include Sidekiq::Worker

    def perform(name, data)
      File.write("relayed", "#{JSON.generate([name, data])}\n", mode: "a")
    end
  end
end

# Fails in Ruby; the puppet knows the class too, and runs the retry.
class Note
  include Sidekiq::Worker

  sidekiq_options queue: "ruby", retry_queue: "default"

  def perform(name)
    raise "Ruby fails #{name}"
  end
end

# Fails in the puppet; Ruby runs the retry.
class Fail
  include Sidekiq::Worker

  sidekiq_options retry_queue: "ruby"

  def perform(name)
    Relay::Ruby.new.perform(name, "retried")
  end
end
