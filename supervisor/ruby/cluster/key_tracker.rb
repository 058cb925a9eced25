# frozen_string_literal: true

module ClusterLauncher
  # Hears through CLIENT TRACKING when an idle fetcher has reason to look for jobs again.
  class KeyTracker
    # A server that refuses tracking is asked again after this long.
    RETRY_INTERVAL = 5.0

    # `on_change` is called from another thread.
    #: (Array[String]) { () -> void } -> void
    def initialize(queues, &on_change)
      @queue_keys = queues.to_h { |queue| [queue, "queue:#{queue}".b] }
      @on_change = on_change
      @armed = {}
      @open_at = 0.0
    end

    # Whether changes are being heard. If not, the fetcher has to poll.
    #: () -> bool
    def live?
      @listener&.alive? || false
    end

    # Asks to hear of the `named` keys, and of jobs on the queues that are not `stalled`. True if
    # there may have been a change already, between the last claim and now.
    #: (Array[String], Array[String]) -> bool
    def arm(stalled, named)
      reopen unless live?
      controls = unarmed(named.map(&:b))
      lists = unarmed(@queue_keys.values_at(*@queue_keys.keys - stalled))
      live? && (track(controls + lists).positive? || controls.any?)
    rescue StandardError
      close
      false
    end

    # Makes the next #arm use its connection, which may have been lost without a word.
    #: () -> void
    def disarm
      @armed = {}
    end

    #: () -> void
    def close
      @listener&.kill&.join
      [@reader, @changes].compact.each(&:close)
      @listener = @reader = @changes = nil
    end

    private

    # Reading a key has its next change announced, once. Returns how many exist.
    #: (Array[String]) -> Integer
    def track(keys)
      keys.each { |key| @armed[key] = true }
      keys.each_slice(1000).sum { |slice| @reader.call(["EXISTS", *slice]) }
    end

    #: (Array[String]) -> Array[String]
    def unarmed(keys)
      keys.reject { |key| @armed.key?(key) }
    end

    #: () -> void
    def reopen
      return if ClusterLauncher.now < @open_at

      close
      @open_at = ClusterLauncher.now + RETRY_INTERVAL
      @reader = Connection.open
      @changes = Connection.open
      @reader.call(["CLIENT", "TRACKING", "ON", "REDIRECT", @changes.call(%w[CLIENT ID])])
      @listener = Thread.new(@changes) { |changes| listen(changes) }
      @listener.name = "cluster.key_tracker"
    end

    #: (Connection) -> void
    def listen(changes)
      changes.each_change do |keys|
        keys ? keys.each { |key| @armed.delete(key.b) } : disarm
        @on_change.call
      end
    rescue StandardError
      @listener = nil
      @on_change.call
    end
  end
end
