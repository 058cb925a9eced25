# frozen_string_literal: true

require_relative "app"

# Records the jobs that pass through the server's client middleware.
class Witness
  def call(_class, job, *)
    File.write("witnessed", "#{job["args"][0]}\n", mode: "a")
    yield
  end
end

Sidekiq.configure_server { |config| config.client_middleware { |chain| chain.add Witness } }
