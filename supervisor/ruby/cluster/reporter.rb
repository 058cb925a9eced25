# frozen_string_literal: true

require_relative "job_metrics"
require_relative "redis_health"

module ClusterLauncher
  # Keeps the worker's report file current and feeds the exporter, from a thread of its own.
  # A job's thread only makes notes in memory.
  class Reporter
    REPORT_INTERVAL = 1.0
    # Changes within this time share one write.
    PAUSE = 0.04
    MAX_TEXT = 1000

    Run = Struct.new(:jid, :worker_class, :queue, :started_at, :wait, :retried, :recovered, :clock, :cpu_clock)

    #: (Parent) -> void
    def initialize(parent)
      @parent = parent
      @job_metrics = JobMetrics.new(parent) if parent.metrics_socket
      @running = {}.compare_by_identity
      @claims = []
      @lock = Mutex.new
      @writing = Mutex.new
      @wake = ConditionVariable.new
      @changed = @jobs_ended = @quieted = @quiet = @failing = false
    end

    #: (Array[Sidekiq::Manager]) -> void
    def start(managers)
      @managers = managers
      Compat.config.on(:quiet) { note { @quieted = true } }
      Compat.config.on(:shutdown) { announce_stop }
      Compat.config.death_handlers << ->(job, _error) { count_death(job) } if @job_metrics
      publish
      @thread = Thread.new { loop { publish_when_due } }
      @thread.name = "cluster.reporter"
    end

    # Returns once it is written: the parent must know where to look before anything is claimed.
    #: (Array[Hash[Symbol, String]]) -> void
    def claims=(claims)
      @claims = claims
      publish
    end

    #: (Hash[String, untyped], String) { () -> void } -> void
    def track(job, queue)
      run = begin_run(job, queue)
      outcome = :interrupted
      yield
      outcome = :done
    rescue StandardError => e
      outcome = :fail unless interruption?(e)
      raise
    ensure
      end_run(run, outcome) if run
    end

    #: () -> void
    def finish
      @writing.synchronize { @thread&.kill }
      publish
      @job_metrics&.finish
    end

    private

    #: (Hash[String, untyped], String) -> Run
    def begin_run(job, queue)
      started_at = Process.clock_gettime(Process::CLOCK_REALTIME)
      run = Run.new(job["jid"], job["wrapped"] || job["class"], queue, started_at)
      @job_metrics&.start(run, job)
      note { @running[Thread.current] = run }
    end

    #: (Run, Symbol) -> void
    def end_run(run, outcome)
      @job_metrics&.count(run, outcome)
      note do
        @running.delete(Thread.current)
        @jobs_ended = true
      end
    end

    # An iterable job that yields to a stop leaves by way of an exception too.
    #: (StandardError) -> bool
    def interruption?(error)
      defined?(Sidekiq::Job::Interrupted) && error.cause.is_a?(Sidekiq::Job::Interrupted)
    end

    #: (Hash[String, untyped]) -> void
    def count_death(job)
      run = @running[Thread.current]
      @job_metrics.count_death(run&.queue || job["queue"], job["wrapped"] || job["class"])
    end

    #: [T] () { () -> T } -> T
    def note
      @lock.synchronize do
        @wake.signal unless @changed
        @changed = true
        yield
      end
    end

    #: () -> void
    def publish_when_due
      sleep PAUSE
      @lock.synchronize { @wake.wait(@lock, REPORT_INTERVAL - PAUSE) unless @changed || settling? }
      publish
    end

    # Told to be quiet, but an idle thread may still be fetching. Nothing announces when it has left.
    #: () -> bool
    def settling?
      @quieted && !@quiet
    end

    #: () -> Integer
    def threads
      @managers.sum { |manager| manager.workers.size }
    end

    #: () -> void
    def publish
      @writing.synchronize do
        report, worth_a_nudge = @lock.synchronize { take_report }
        write(report)
        @parent.nudge if worth_a_nudge
        @job_metrics&.send_if_due
      end
      @failing = false
    rescue StandardError => e
      Sidekiq.logger.warn("Cannot report to the cluster: #{e.message}") unless @failing
      @failing = true
    end

    #: () -> [Hash[Symbol, untyped], bool]
    def take_report
      @quiet = @changed = true if settling? && threads <= @running.size
      worth_a_nudge = (@quiet && @changed) || (@jobs_ended && @parent.nudge_after_jobs?)
      @changed = @jobs_ended = false
      report = { beat: ClusterLauncher.now, quiet: @quiet, running: @running.values, claims: @claims }
      [report.merge(redis_lost_at: RedisHealth.lost_at).compact, worth_a_nudge]
    end

    #: (Hash[Symbol, untyped]) -> void
    def write(report)
      return unless @parent.report_file

      running = report[:running].map do |run|
        { jid: text(run.jid), worker_class: text(run.worker_class), queue: text(run.queue),
          started_at: run.started_at }
      end
      file.pwrite("#{JSON.generate(report.merge(running: running))}\n", 0)
    end

    # The state directory may have been removed; the parent makes it again.
    #: () -> File
    def file
      return @file if @file && File.identical?(@file, @parent.report_file)

      File.open(@parent.report_file, File::WRONLY | File::CREAT, 0o600).tap do |opened|
        @file&.close
        @file = opened
      end
    end

    # Without the socket, the parent still sees the exit.
    #: () -> void
    def announce_stop
      @parent.notify("STOPPING=1")
    rescue SystemCallError
      nil
    end

    #: (untyped) -> String
    def text(value)
      ClusterLauncher.utf8(value)[0, MAX_TEXT]
    end
  end
end
