# frozen_string_literal: true

class PingJob
  include Sidekiq::Job
  sidekiq_options queue: "pings"

  def perform
    categories = ENV.fetch("CLUSTER_FEATURE_CATEGORIES", "everything")
    logger.info("Pong from a worker for #{categories}; Nokogiri is #{defined?(Nokogiri) ? "loaded" : "not loaded"}")
  end
end
