# frozen_string_literal: true

require_relative "courier"

module ClusterLauncher
  # The fetch strategy of one pool of threads. They only leave notes here; a Courier takes what has
  # gathered to Redis in one round trip, and claims a job for each thread that waits.
  class Lane
    # A claimed job, as Sidekiq's processor expects it.
    Unit = Struct.new(:lane, :id, :job, :queue_name, :settled) do
      #: () -> void
      def acknowledge
        lane.settle(self, :done)
      end

      #: () -> void
      def requeue
        lane.settle(self, :back)
      end
    end

    # What one round trip is to do: `fates` pairs units with the moves in docs/redis.md, or :done.
    Errand = Struct.new(:fates, :wanted, :overdue)

    #: () -> void
    def initialize
      @lock = Mutex.new
      @wake = ConditionVariable.new
      @delivered = Queue.new
      @fates = []
      @wanted = 0
      @worth_a_look = true
      @closed = false
    end

    # Waits for a job, and gives nil once the process is quiet.
    #: () -> Unit?
    def retrieve_work
      note { @wanted += 1 }
      @delivered.pop
    end

    # Sidekiq calls this before it interrupts the threads. Their jobs stay claimed until they have
    # stopped, so that none runs twice at once or beyond a limit; the lease hands them back then.
    #: (*untyped) -> void
    def bulk_requeue(*); end

    #: (Unit, Symbol) -> void
    def settle(unit, fate)
      note do
        @fates << [unit, fate] unless unit.settled
        unit.settled = true
      end
    end

    #: () -> void
    def quiet
      @lock.synchronize { @delivered.close }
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
      deadline = ClusterLauncher.now + patience
      @lock.synchronize do
        @wake.wait(@lock, wanted.zero? ? nil : [deadline - ClusterLauncher.now, 0].max) until due?(deadline)
        take_errand(ClusterLauncher.now >= deadline) unless @closed && @fates.empty?
      end
    end

    # Ends an errand that has succeeded. Until then its fates are kept, to be sent again.
    #: (Errand, Array[Unit]) -> void
    def deliver(errand, units)
      @lock.synchronize do
        @fates.shift(errand.fates.size)
        @wanted -= units.size
        units.each { |unit| @delivered.closed? ? @fates << [unit, :back] : @delivered << unit }
      end
    end

    private

    #: () -> Integer
    def wanted
      @delivered.closed? ? 0 : @wanted
    end

    #: (Float) -> bool
    def due?(deadline)
      @fates.any? || @closed || (wanted.positive? && (@worth_a_look || ClusterLauncher.now >= deadline))
    end

    #: (bool) -> Errand
    def take_errand(overdue)
      @worth_a_look = wanted.zero?
      Errand.new(@fates.dup, wanted, overdue)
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
