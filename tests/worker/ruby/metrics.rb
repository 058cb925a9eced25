# frozen_string_literal: true

# Prints what the Metrics tab knows of the classes in ARGV, as JSON. Sidekiq 6 has no such tab.

require_relative "app"

if Sidekiq::VERSION.to_i < 7
  puts "null"
  exit
end

require "sidekiq/metrics/query"

Sidekiq.logger.level = :error
spans = [{ minutes: 5 }]
spans << { hours: 1 } if Sidekiq::VERSION.to_i >= 8
query = Sidekiq::Metrics::Query.new
seen = ARGV.to_h do |name|
  totals = spans.map { |span| query.top_jobs(**span).job_results[name].totals.values_at("p", "f", "ms") }
  bars = query.for_job(name, minutes: 5).job_results[name].hist.values.transpose.map(&:sum).reverse
  [name, { totals: totals.uniq, bars: bars }]
end
puts JSON.generate(seen)
