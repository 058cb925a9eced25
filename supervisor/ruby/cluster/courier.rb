# frozen_string_literal: true

require_relative "watch"

module ClusterLauncher
  # The thread that carries a Lane's errands to Redis, by the calling conventions in docs/redis-data.md.
  class Courier
    # How often an idle lane looks for jobs unasked, when it can hear of changes and when it cannot.
    WATCHED_POLL = 5.0
    BLIND_POLL = 0.5
    BACK_OFF = (0.05..1.0).freeze

    #: (Lane, Lease, Integer, Compat::Pool) -> void
    def initialize(lane, lease, number, pool)
      @lane = lane
      @lease = lease
      @number = number
      @threads = pool.threads
      weights = pool.queues.tally
      @order = [JSON.generate(weights.keys), JSON.generate(pool.strict ? [] : weights.values)]
      @watch = Watch.new(weights.keys) { lane.stir }
      @connection = Connection.open
      @held = {}
      @calls = 0
      @evict_at = 0.0
    end

    #: () -> void
    def start
      @thread = Thread.new do
        while (errand = @lane.next_errand(@watch.live? ? WATCHED_POLL : BLIND_POLL))
          carry(errand)
        end
      end
      @thread.name = "cluster.fetch"
    end

    # Whether all that has finished was settled within `seconds`.
    #: (Float) -> bool
    def finish(seconds)
      @lane.close
      !@thread.join(seconds).nil?
    end

    private

    #: (Lane::Errand) -> void
    def carry(errand)
      reconcile if @in_doubt
      status, claimed, *held_back = exchange(errand)
      return rejoin if status == "unknown"

      deliver(errand, claimed)
      status == "filled" ? @lane.stir : rest(errand, *held_back)
      back_online if @down_since
    rescue StandardError => e
      back_off(e)
    end

    #: (Lane::Errand) -> Array[untyped]
    def exchange(errand)
      done, moved = errand.settled.partition { |unit| unit.fate == :done }
      arguments = [*address, errand.wanted, errand.spares, *@order, done.size, *done.map(&:id)]
      # Each goes to the front of its queue, so the first comes last.
      moved.reverse_each { |unit| arguments.push(unit.id, unit.fate, "", unit.fate == :dead ? unit.job : "") }
      @connection.script(:exchange, arguments)
    end

    # Hands back the jobs of a claim whose reply was lost.
    #: () -> void
    def reconcile
      @connection.script(:reconcile, [*address, *@held.keys])
      @in_doubt = false
    end

    #: () -> Array[untyped]
    def address
      [@lease.owner, @number, @calls += 1, @threads]
    end

    #: (Lane::Errand, Array[String]) -> void
    def deliver(errand, claimed)
      errand.settled.each { |unit| @held.delete(unit.id) }
      units = claimed.each_slice(2).map do |id, job|
        @held[id] = true
        Lane::Unit.new(@lane, id, job, ClusterLauncher.utf8(id).split(":", 4).last)
      end
      @lane.deliver(errand, units)
    end

    # Redis has given this process up for dead, or has lost its data.
    #: () -> void
    def rejoin
      @in_doubt = true
      @lease.beat
      @lane.stir
    end

    #: (Lane::Errand, Array[String], Array[String]) -> void
    def rest(errand, *held_back)
      stalled, blocking = held_back.map { |queues| queues.map { |queue| ClusterLauncher.utf8(queue) } }
      evict(stalled | blocking) if stalled.any?
      @watch.distrust if errand.overdue
      @lane.stir if @watch.arm(stalled, blocking)
    end

    # Frees the slots of killed processes that have no lease, such as sidekiq-limit_fetch's.
    #: (Array[String]) -> void
    def evict(queues)
      return if ClusterLauncher.now < @evict_at

      @evict_at = ClusterLauncher.now + WATCHED_POLL
      @connection.script(:evict, [@lease.owner, *queues])
    end

    #: (StandardError) -> void
    def back_off(error)
      Sidekiq.logger.error("Cannot claim or acknowledge jobs, trying on: #{error.message}") unless @down_since
      @down_since ||= ClusterLauncher.now
      @in_doubt = true
      @watch.close
      sleep (ClusterLauncher.now - @down_since).clamp(BACK_OFF)
      @lane.stir
    end

    #: () -> void
    def back_online
      Sidekiq.logger.info("Redis is back after #{(ClusterLauncher.now - @down_since).round(1)} s")
      @down_since = nil
    end
  end
end
