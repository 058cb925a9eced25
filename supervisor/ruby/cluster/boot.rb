# frozen_string_literal: true

# Loaded through RUBYOPT, ahead of Bundler, so it requires nothing: even a default gem activated
# here could conflict with the app's Gemfile.lock. The rest waits until Sidekiq's CLI is defined.

# RUBYOPT reaches every Ruby below the worker too. The mark survives exec, and tells them apart.
first_run = !ENV.key?("CLUSTER_RUBY_PID")
ENV["CLUSTER_RUBY_PID"] = Process.pid.to_s if first_run
return unless ENV["CLUSTER_RUBY_PID"] == Process.pid.to_s

if first_run && ENV.key?("CLUSTER_MOLD_FD")
  IO.for_fd(Integer(ENV.fetch("CLUSTER_MOLD_FD")), autoclose: false).syswrite(%({"event":"hello"}\n))
end

started_with = ENV.to_h
module_name = Module.instance_method(:name)
TracePoint.new(:end) do |trace|
  next unless module_name.bind(trace.self).call == "Sidekiq::CLI" && trace.self.method_defined?(:run)

  trace.disable
  require_relative "launcher"
  ClusterLauncher.install(started_with)
end.enable
