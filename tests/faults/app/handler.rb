# frozen_string_literal: true

# The same job for the Rust worker, as a persistent handler.

require "json"
require_relative "numbered"

# The worker leads the session. The parent process would be another once the worker is dead.
worker_pid = Process.getsid
$stdout.sync = true
$stdin.each_line do |line|
  Numbered.run(*JSON.parse(line)["args"].first(2), worker_pid)
  puts "{}"
end
