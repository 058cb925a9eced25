# frozen_string_literal: true

# An ordinary Sidekiq app, which knows nothing of cluster. In this directory:
#
#   cluster 'urgency=high&resource_boundary!=cpu' '*' -r ./app.rb --redis-url private
#   clusterctl enqueue CountWords '["one two three"]' --queue text

require "sidekiq"

# Debian pairs Sidekiq 6.4 with a Redis client that would warn of every fetch.
Redis.silence_deprecations = true if defined?(Redis.silence_deprecations)

# Urgent and light, so both workers serve its queue.
class SendWelcome
  include Sidekiq::Worker

  sidekiq_options queue: "mailers"

  #: (String) -> void
  def perform(address)
    logger.info("worked: welcomed #{address}")
  end
end

# Urgent but heavy on the CPU, so the selector leaves it to the second worker.
class CountWords
  include Sidekiq::Worker

  sidekiq_options queue: "text"

  #: (String) -> void
  def perform(text)
    logger.info("worked: counted #{text.split.size} words")
  end
end

# In no hurry.
class SendDigest
  include Sidekiq::Worker

  sidekiq_options queue: "cronjob:digest"

  #: (String) -> void
  def perform(team)
    logger.info("worked: sent the digest to #{team}")
  end
end
