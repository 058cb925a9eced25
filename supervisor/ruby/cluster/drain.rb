# frozen_string_literal: true

module ClusterLauncher
  # How far a worker has got that was told to be quiet.
  class Drain
    # Seconds to wait for Redis to take Sidekiq's counts.
    FLUSH_TIMEOUT = 0.2

    #: (Sidekiq::Launcher, ReliableFetch?) -> void
    def initialize(launcher, fetch)
      @launcher = launcher
      @fetch = fetch
      @quiet = @unsettled = false
    end

    # Given the number of running jobs. Returns whether anything has changed.
    #: (Integer) -> bool
    def look(running)
      before = to_h
      @quiet ||= Compat.managers(@launcher).sum { |manager| manager.workers.size } <= running
      @unsettled = !@fetch.nil? && @fetch.claims_held > running
      before != to_h
    end

    # No idle thread is still fetching.
    #: () -> bool
    def quiet?
      @quiet
    end

    # Nothing announces that an idle thread has left, or that Redis has heard of a job's end.
    #: () -> bool
    def worth_polling?
      !@quiet || @unsettled
    end

    #: () -> Hash[Symbol, bool]
    def to_h
      { quiet: @quiet, unsettled: @unsettled }
    end

    #: () -> void
    def flush_stats
      Thread.new { Compat.flush_stats(@launcher) }.join(FLUSH_TIMEOUT)
    end
  end
end
