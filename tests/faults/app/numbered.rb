# frozen_string_literal: true

# The one job of the fault run. It keeps its own record, away from Redis.
module Numbered
  def self.run(number, seconds, worker_pid)
    record("start", number, worker_pid)
    sleep seconds
    record("done", number, worker_pid)
  end

  def self.record(event, number, pid)
    File.write("journal", "#{event} #{number} #{pid} #{Process.clock_gettime(Process::CLOCK_MONOTONIC)}\n", mode: "a")
  end
end
