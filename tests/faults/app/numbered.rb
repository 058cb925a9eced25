# frozen_string_literal: true

# The one job of the fault run. It keeps its own record, away from Redis.
module Numbered
  DIRECTORY = ENV.fetch("RECORDS")

  #: (Integer, Numeric, Integer) -> void
  def self.run(number, seconds, worker_pid)
    start = now
    record("start", number, worker_pid, start)
    sleep seconds
    while held?(number)
      record("running", number, worker_pid, start)
      sleep 0.1
    end
    record("done", number, worker_pid, start)
  end

  #: (Integer) -> bool
  def self.held?(number)
    File.exist?("#{DIRECTORY}/hold-#{number}")
  end

  #: (String, Integer, Integer, Float) -> void
  def self.record(event, number, pid, start)
    File.write("#{DIRECTORY}/journal", "#{event} #{number} #{pid} #{start} #{now}\n", mode: "a")
  end

  #: () -> Float
  def self.now
    Process.clock_gettime(Process::CLOCK_MONOTONIC)
  end
end
