# frozen_string_literal: true

require_relative "deaths"

module ClusterLauncher
  # This process's hold on the jobs that it claims. Whoever finds it run out requeues them.
  class Lease
    DEFAULT_LIFETIME = 30.0

    attr_reader :owner #: String

    # Seconds after its last renewal at which a process counts as dead.
    #: () -> Float
    def self.lifetime
      set = ENV.fetch("CLUSTER_HEARTBEAT_LIFETIME", "").to_f
      set.positive? ? set : DEFAULT_LIFETIME
    end

    #: (String, Array[String]) -> void
    def initialize(owner, queues)
      @owner = owner
      max_jobs, timeout = DeadSet.bounds
      @profile = JSON.generate(lifetime: Lease.lifetime, dead_max_jobs: max_jobs, dead_timeout: timeout,
                               language: "ruby", death_handlers: true, queues: configured_limits(queues))
      @deaths = Deaths.new(owner, queues)
      @connection = Connection.open
      @renewing = Mutex.new
    end

    #: () -> void
    def start
      renew
      @thread = Thread.new { loop { renew_when_due } }
      @thread.name = "cluster.lease"
    end

    # Also recovers the jobs of other processes whose lease has run out.
    #: () -> void
    def renew
      reply = @renewing.synchronize { @connection.script(:renew, [owner, @profile]) }
      _joined, recovered, overridden, deaths, milliseconds = reply
      @interval = milliseconds / 1000.0
      log_recovered(recovered)
      overridden.each { |key| Sidekiq.logger.info("An operator's value stands in for the configured #{key}") }
      @deaths.handle(deaths) if @thread # Not at the start, where a crash would be a failure to boot.
    end

    # Requeues all that is still claimed.
    #: (blame: bool) -> void
    def leave(blame:)
      @renewing.synchronize { @thread&.kill&.join }
      @connection.close # It may have been idle for long, or cut.
      log_recovered(@connection.script(:recover, [owner, blame ? 1 : 0]))
    end

    private

    #: () -> void
    def renew_when_due
      sleep(@failed ? @interval / 5 : @interval)
      renew
      @failed = false
    rescue StandardError => e
      Sidekiq.logger.warn("Cannot renew the lease on claimed jobs: #{e.message}") unless @failed
      @failed = true
    end

    #: (Array[String]) -> Hash[String, Hash[String, untyped]]
    def configured_limits(queues)
      path = File.join(ENV.fetch("CLUSTER_STATE_DIR"), "catalog.json")
      catalog = JSON.parse(File.binread(path))["queues"].to_h { |queue| [queue["name"], queue] }
      limits = catalog.slice(*queues).transform_values do |queue|
        queue.slice("limit", "process_limit").merge("block" => block_value(queue["blocking"])).compact
      end
      limits.reject { |_, values| values.empty? }
    end

    #: (bool | Array[String] | nil) -> String?
    def block_value(blocking)
      return unless blocking

      blocking == true || blocking.empty? ? "1" : blocking.join(",")
    end

    #: (Array[String]) -> void
    def log_recovered(report)
      report.each_slice(4) do |holder, queue, outcome, payload|
        result = outcome == "dead" ? "moved to the dead set" : "requeued"
        Sidekiq.logger.warn("interrupted job #{result}: #{describe(payload)} queue=#{queue.dump} owner=#{holder.dump}")
      end
    end

    #: (String) -> String
    def describe(payload)
      job = JSON.parse(payload)
      "jid=#{job["jid"].to_s.dump} class=#{(job["wrapped"] || job["class"]).to_s.dump}"
    rescue StandardError
      "not a job,"
    end
  end
end
