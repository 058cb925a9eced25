# frozen_string_literal: true

module ClusterLauncher
  # The fetch strategy of one capsule. Its threads only leave notes here; a Fetcher takes what has
  # gathered to Redis in one round trip, and claims a job for each thread that waits.
  class JobBuffer
    # While jobs average less than this, fetching costs more than working, so jobs are prefetched.
    BRIEF_JOB = 0.001
    MAX_PREFETCH = 64
    # Prefetched jobs go back to their queue when no job has ended for this long.
    PREFETCH_PATIENCE = 0.02

    # A claimed job, as Sidekiq's processor expects it. `disposition` is :done or a move in docs/redis-data.md.
    Claim = Struct.new(:buffer, :id, :job, :queue_name, :taken_at, :disposition) do
      #: () -> void
      def acknowledge
        buffer.settle(self, :done)
      end

      #: () -> void
      def requeue
        buffer.settle(self, :back)
      end
    end

    # What one round trip is to do.
    FetchRequest = Struct.new(:settled, :wanted, :prefetch)

    #: () -> void
    def initialize
      @lock = Mutex.new
      @changed = ConditionVariable.new
      @delivered = Queue.new
      @settled = []
      # Waiting threads that have no job yet; below zero, the number of prefetched jobs.
      @shortfall = 0
      @seconds_worked = 0.0
      @worth_a_look = true
      @interrupted = false
      @closed = false
    end

    # Waits for a job, and gives nil once the process is quiet.
    #: () -> Claim?
    def retrieve_work
      @lock.synchronize { @changed.signal if (@shortfall += 1).positive? }
      claim = @delivered.pop
      claim&.taken_at = ClusterLauncher.now
      claim
    end

    # Sidekiq calls this before it interrupts the threads. Their jobs stay claimed until they have
    # stopped, so that none runs twice at once or beyond a limit; the lease requeues them then.
    #: (*untyped) -> void
    def bulk_requeue(*); end

    # Only a claim's first disposition counts.
    #: (Claim, Symbol) -> void
    def settle(claim, disposition)
      return if claim.disposition

      note do
        @seconds_worked += ClusterLauncher.now - claim.taken_at
        record(claim, disposition)
      end
    end

    #: () -> void
    def quiet
      note do
        requeue_prefetched
        @delivered.close
        @interrupted = true
      end
    end

    #: () -> bool
    def quiet?
      @delivered.closed?
    end

    # Lets #next_request end once everything is settled.
    #: () -> void
    def close
      note { @closed = true }
    end

    # Tells that Redis may have a job now.
    #: () -> void
    def wake
      note { @worth_a_look = true }
    end

    # Ends the wait of #next_request.
    #: () -> void
    def interrupt
      note { @interrupted = true }
    end

    # Waits until there is something to settle, or a thread waits and Redis may have a job. Gives
    # false after `patience` seconds or an #interrupt, and nil once it is closed and all is settled.
    #: (Float) -> (FetchRequest | false)?
    def next_request(patience)
      since = ClusterLauncher.now
      @lock.synchronize do
        idle(since, patience) until due? || over?(since + patience)
        @interrupted = false
        due? && (take_request unless @closed && @settled.empty?)
      end
    end

    # Ends a request that has succeeded. Until then its settled claims are kept, to be sent again.
    #: (FetchRequest, Array[Claim]) -> void
    def deliver(request, claims)
      @lock.synchronize do
        @settled.shift(request.settled.size)
        next claims.each { |claim| record(claim, :back) } if quiet?

        @shortfall -= claims.size
        claims.each { |claim| @delivered << claim }
      end
    end

    private

    #: () -> Integer
    def wanted
      quiet? ? 0 : [@shortfall, 0].max
    end

    #: () -> bool
    def due?
      @settled.any? || @closed || (wanted.positive? && @worth_a_look)
    end

    # Not while jobs are prefetched, since their patience would start anew.
    #: (Float) -> bool
    def over?(deadline)
      @shortfall >= 0 && (@interrupted || ClusterLauncher.now >= deadline)
    end

    #: (Float, Float) -> void
    def idle(since, patience)
      left = since + (@shortfall.negative? ? PREFETCH_PATIENCE : patience) - ClusterLauncher.now
      left.positive? ? @changed.wait(@lock, left) : requeue_prefetched
    end

    #: () -> FetchRequest
    def take_request
      done = @settled.count { |claim| claim.disposition == :done }
      brief = @seconds_worked <= done * BRIEF_JOB
      requeue_prefetched unless brief
      prefetch = brief && wanted.positive? ? [done, MAX_PREFETCH].min : 0
      @seconds_worked = 0.0
      @worth_a_look = wanted.zero?
      FetchRequest.new(@settled.dup, wanted, prefetch)
    end

    #: () -> void
    def requeue_prefetched
      while @shortfall.negative?
        @shortfall += 1
        record(@delivered.pop, :back)
      end
    end

    #: (Claim, Symbol) -> void
    def record(claim, disposition)
      claim.disposition = disposition
      @settled << claim
    end

    #: () { () -> void } -> void
    def note
      @lock.synchronize do
        yield
        @changed.signal
      end
    end
  end
end
