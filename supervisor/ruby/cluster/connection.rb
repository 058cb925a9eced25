# frozen_string_literal: true

require "digest/sha1"

require_relative "redis_health"

module ClusterLauncher
  # A connection of our own to Sidekiq's Redis, through whichever client Sidekiq uses. It never
  # repeats a command by itself: after an error it is closed, and the next call opens it again.
  class Connection
    # The longest wait for Redis, whatever the app allows its own connections.
    TIMEOUT = 5.0
    # A listener asks for a sign of life after this many silent ticks, and gives up one tick later.
    TICK = 2.0
    PING_AFTER_TICKS = 3

    SCRIPTS = Dir.children(__dir__).grep(/\.lua\z/).to_h do |file|
      source = File.binread(File.join(__dir__, file))
      [File.basename(file, ".lua").to_sym, [Digest::SHA1.hexdigest(source), source]]
    end.freeze

    #: () -> Connection
    def self.open
      template = Sidekiq.redis do |pooled|
        RedisClients.wrap(pooled) or raise Refusal, "--reliable-fetch cannot open connections like a #{pooled.class}"
      end
      new(template)
    end

    # Whether an error says that Redis could not be used, rather than that a job is faulty.
    #: (Exception) -> bool
    def self.outage?(error)
      names = error.class.ancestors.map(&:name)
      (names & %w[Redis::BaseError RedisClient::Error ConnectionPool::TimeoutError IOError SystemCallError]).any?
    end

    # For each step of a call, from the next connect on.
    attr_writer :timeout #: Float

    # `template` is one of RedisClients, and is only copied.
    #: (untyped) -> void
    def initialize(template)
      @template = template
      @timeout = TIMEOUT
    end

    #: (Array[untyped]) -> untyped
    def call(command)
      client.call(command)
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

    # Yields the keys that have changed, or nil when any may have, until the connection fails.
    #: () { (Array[String]?) -> void } -> void
    def each_change
      client.listen
      yield nil
      silent_ticks = 0
      loop do
        kind, keys = client.receive(TICK)
        yield keys if kind == :changed
        silent_ticks = kind ? 0 : silent_ticks + 1
        raise IOError, "the connection has gone silent" if silent_ticks > PING_AFTER_TICKS

        client.ping if silent_ticks == PING_AFTER_TICKS
      end
    end

    #: () -> bool
    def open?
      !@client.nil?
    end

    #: () -> void
    def close
      @client&.close
      @client = nil
    end

    private

    # A change of master is an error, since the new one may lack the latest writes.
    #: () -> untyped
    def client
      master = RedisHealth.sentinels&.master
      raise IOError, "Sentinel names another master" if @client && master != @master

      @master = master
      @client ||= @template.copy(@timeout, master)
    end
  end
end
