# frozen_string_literal: true

require "digest/sha1"

module ClusterLauncher
  # A connection of our own to Sidekiq's Redis, through whichever client Sidekiq uses. It never
  # repeats a command by itself: after an error it is closed, and the next call opens it again.
  class Connection
    CHANGES = "__redis__:invalidate"

    SCRIPTS = Dir.children(__dir__).grep(/\.lua\z/).to_h do |file|
      source = File.binread(File.join(__dir__, file))
      [File.basename(file, ".lua").to_sym, [Digest::SHA1.hexdigest(source), source]]
    end.freeze

    #: () -> Connection
    def self.open
      Sidekiq.redis do |pooled|
        pooled.respond_to?(:_client) ? OverRedis.new(pooled.dup) : OverRedisClient.new(pooled.config.new_client)
      end
    end

    # Whether an error says that Redis could not be used, rather than that a job is faulty.
    #: (Exception) -> bool
    def self.outage?(error)
      names = error.class.ancestors.map(&:name)
      (names & %w[Redis::BaseError RedisClient::Error ConnectionPool::TimeoutError IOError SystemCallError]).any?
    end

    #: (untyped) -> void
    def initialize(client)
      @client = client
    end

    #: (Array[untyped]) -> untyped
    def call(command)
      send_once(command)
    rescue StandardError
      close # A demoted master keeps answering, with errors.
      raise
    end

    # Runs one of the scripts in docs/redis-data.md.
    #: (Symbol, Array[untyped]) -> untyped
    def script(name, arguments)
      digest, source = SCRIPTS.fetch(name)
      call(["EVALSHA", digest, 0, *arguments])
    rescue StandardError => e
      raise unless e.message.start_with?("NOSCRIPT")

      call(["EVAL", source, 0, *arguments])
    end

    #: () -> void
    def close
      @client.close
    end

    # The redis gem, up to Sidekiq 6.
    class OverRedis < Connection
      # Yields the keys that have changed for ever, or nil when any may have.
      #: () { (Array[String]?) -> void } -> void
      def each_change
        @client.without_reconnect do
          @client.subscribe(CHANGES) do |on|
            on.subscribe { yield nil }
            on.message { |_channel, keys| yield keys }
          end
        end
      end

      private

      #: (Array[untyped]) -> untyped
      def send_once(command)
        @client.without_reconnect { @client.call(*command) }
      end
    end

    # The redis-client gem, from Sidekiq 7. Its RESP3 needs no subscription.
    class OverRedisClient < Connection
      #: () { (Array[String]?) -> void } -> void
      def each_change
        @client = @client.pubsub
        yield nil
        loop do
          kind, keys = @client.next_event(60)
          yield keys if kind == "invalidate"
        end
      end

      private

      #: (Array[untyped]) -> untyped
      def send_once(command)
        @client.call_once(*command)
      end
    end
  end
end
