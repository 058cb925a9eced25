# frozen_string_literal: true

module ClusterLauncher
  # Hears through CLIENT TRACKING when an idle lane has reason to look for jobs again.
  class Watch
    # A server that refuses tracking is asked again after this long.
    RETRY_INTERVAL = 5.0
    # The set of queues that are paused through Sidekiq Pro.
    PRO_PAUSED = "paused".b.freeze

    # `on_change` is called from another thread.
    #: (Array[String]) { () -> void } -> void
    def initialize(queues, &on_change)
      @queue_keys = queues.to_h { |queue| [queue, "queue:#{queue}".b] }
      @on_change = on_change
      @armed = {}
      @open_at = 0.0
    end

    # Whether changes are being heard. If not, the lane has to poll.
    #: () -> bool
    def live?
      @listener&.alive? || false
    end

    # Asks to hear of whatever could give the lane a job. True if that may have happened already,
    # between the lane's last look and now.
    #: (Array[String], Array[String]) -> bool
    def arm(stalled, blocking)
      reopen unless live?
      keys = keys_for(stalled, blocking).reject { |key| @armed.key?(key) }
      live? && keys.any? && (track(keys).positive? || stalled.any?)
    rescue StandardError
      close
      false
    end

    # Makes the next #arm use its connection, which may have been lost without a word.
    #: () -> void
    def distrust
      @armed = {}
    end

    #: () -> void
    def close
      @listener&.kill&.join
      [@tracker, @changes].compact.each(&:close)
      @listener = @tracker = @changes = nil
    end

    private

    # Reading a key has its next change announced, once. Returns how many exist.
    #: (Array[String]) -> Integer
    def track(keys)
      keys.each { |key| @armed[key] = true }
      keys.each_slice(1000).sum { |slice| @tracker.call(["EXISTS", *slice]) }
    end

    # More jobs on a stalled queue change nothing.
    #: (Array[String], Array[String]) -> Array[String]
    def keys_for(stalled, blocking)
      return @queue_keys.values if stalled.empty?

      controls = %w[pause limit process_limit probed].product(stalled) + %w[block busy].product(blocking)
      @queue_keys.values_at(*@queue_keys.keys - stalled) + [PRO_PAUSED] +
        controls.map { |kind, queue| "limit_fetch:#{kind}:#{queue}".b }
    end

    #: () -> void
    def reopen
      return if ClusterLauncher.now < @open_at

      close
      @open_at = ClusterLauncher.now + RETRY_INTERVAL
      @tracker = Connection.open
      @changes = Connection.open
      @tracker.call(["CLIENT", "TRACKING", "ON", "REDIRECT", @changes.call(%w[CLIENT ID])])
      @listener = Thread.new(@changes) { |changes| listen(changes) }
      @listener.name = "cluster.watch"
    end

    #: (Connection) -> void
    def listen(changes)
      changes.each_change do |keys|
        keys ? keys.each { |key| @armed.delete(key.b) } : distrust
        @on_change.call
      end
    rescue StandardError
      @listener = nil
      @on_change.call
    end
  end
end
