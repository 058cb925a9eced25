# frozen_string_literal: true

require_relative "courier"

module ClusterLauncher
  # The fetch strategy of one pool of threads. They only leave notes here; a Courier takes what has
  # gathered to Redis in one round trip, and claims a job for each thread that waits.
  class Lane
    # While jobs average less than this, fetching costs more than working, so spares are claimed.
    BRIEF_JOB = 0.001
    MAX_SPARES = 64
    # Spares go back to their queue when no job has ended for this long.
    SPARES_KEEP = 0.02

    # A claimed job, as Sidekiq's processor expects it. `fate` is :done or a move in docs/redis-data.md.
    Unit = Struct.new(:lane, :id, :job, :queue_name, :taken_at, :fate) do
      #: () -> void
      def acknowledge
        lane.settle(self, :done)
      end

      #: () -> void
      def requeue
        lane.settle(self, :back)
      end
    end

    # What one round trip is to do.
    Errand = Struct.new(:settled, :wanted, :spares, :overdue)

    #: () -> void
    def initialize
      @lock = Mutex.new
      @wake = ConditionVariable.new
      @delivered = Queue.new
      @settled = []
      # Waiting threads that have no job yet; below zero, the number of spares.
      @shortfall = 0
      @seconds_worked = 0.0
      @worth_a_look = true
      @closed = false
    end

    # Waits for a job, and gives nil once the process is quiet.
    #: () -> Unit?
    def retrieve_work
      @lock.synchronize { @wake.signal if (@shortfall += 1).positive? }
      unit = @delivered.pop
      unit&.taken_at = ClusterLauncher.now
      unit
    end

    # Sidekiq calls this before it interrupts the threads. Their jobs stay claimed until they have
    # stopped, so that none runs twice at once or beyond a limit; the lease hands them back then.
    #: (*untyped) -> void
    def bulk_requeue(*); end

    # Only a unit's first fate counts.
    #: (Unit, Symbol) -> void
    def settle(unit, fate)
      return if unit.fate

      note do
        @seconds_worked += ClusterLauncher.now - unit.taken_at
        record(unit, fate)
      end
    end

    #: () -> void
    def quiet
      note do
        return_spares
        @delivered.close
      end
    end

    # Lets #next_errand end once everything is settled.
    #: () -> void
    def close
      note { @closed = true }
    end

    # Tells that Redis may have a job now.
    #: () -> void
    def stir
      note { @worth_a_look = true }
    end

    # Waits until there is something to settle, or a thread waits and either something has changed
    # or `patience` seconds have passed.
    #: (Float) -> Errand?
    def next_errand(patience)
      since = ClusterLauncher.now
      @lock.synchronize do
        idle(since, patience) until due?(since + patience)
        take_errand(ClusterLauncher.now >= since + patience) unless @closed && @settled.empty?
      end
    end

    # Ends an errand that has succeeded. Until then its settled units are kept, to be sent again.
    #: (Errand, Array[Unit]) -> void
    def deliver(errand, units)
      @lock.synchronize do
        @settled.shift(errand.settled.size)
        next units.each { |unit| record(unit, :back) } if @delivered.closed?

        @shortfall -= units.size
        units.each { |unit| @delivered << unit }
      end
    end

    private

    #: () -> Integer
    def wanted
      @delivered.closed? ? 0 : [@shortfall, 0].max
    end

    #: (Float) -> bool
    def due?(deadline)
      @settled.any? || @closed || (wanted.positive? && (@worth_a_look || ClusterLauncher.now >= deadline))
    end

    #: (Float, Float) -> void
    def idle(since, patience)
      return @wake.wait(@lock) if wanted.zero? && @shortfall >= 0

      left = since + (@shortfall.negative? ? SPARES_KEEP : patience) - ClusterLauncher.now
      left.positive? ? @wake.wait(@lock, left) : return_spares
    end

    #: (bool) -> Errand
    def take_errand(overdue)
      done = @settled.count { |unit| unit.fate == :done }
      brief = @seconds_worked <= done * BRIEF_JOB
      return_spares unless brief
      spares = brief && wanted.positive? ? [done, MAX_SPARES].min : 0
      @seconds_worked = 0.0
      @worth_a_look = wanted.zero?
      Errand.new(@settled.dup, wanted, spares, overdue)
    end

    #: () -> void
    def return_spares
      while @shortfall.negative?
        @shortfall += 1
        record(@delivered.pop, :back)
      end
    end

    #: (Unit, Symbol) -> void
    def record(unit, fate)
      unit.fate = fate
      @settled << unit
    end

    #: () { () -> void } -> void
    def note
      @lock.synchronize do
        yield
        @wake.signal
      end
    end
  end
end
