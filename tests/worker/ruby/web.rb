# frozen_string_literal: true

# Prints what Sidekiq's API and Web UI show, as JSON, or presses the button named in ARGV.

require_relative "app"
require "rack/session/cookie"
require "rack/test"
require "sidekiq/web"

Sidekiq.logger.level = :error
app = Rack::Session::Cookie.new(Sidekiq::Web, secret: "a" * 64)
browser = Rack::Test::Session.new(app)
visit = lambda do |path|
  response = browser.get(path)
  raise "#{path} answered #{response.status}" unless response.ok?

  response.body.force_encoding("UTF-8")
end

if ARGV.any?
  token = visit.call("/busy")[/name=.authenticity_token. value=.([^'"]+)/, 1]
  browser.header("Sec-Fetch-Site", "same-origin") # In place of the token, from Sidekiq 8.1.
  identity = Sidekiq::ProcessSet.new.first.identity
  response = browser.post("/busy", ARGV[0] => "1", "identity" => identity, "authenticity_token" => token)
  exit response.redirect?
end

retries = Sidekiq::RetrySet.new.to_a
dead = Sidekiq::DeadSet.new.to_a
paths = %w[/ /stats /busy /queues /retries /scheduled /morgue]
paths += %w[/metrics/Fail /metrics] if Sidekiq::VERSION.to_i >= 7
paths += retries.map { |job| "/retries/#{job.score}-#{job.jid}" }
paths += dead.select(&:jid).map { |job| "/morgue/#{job.score}-#{job.jid}" }
puts JSON.generate(
  processes: Sidekiq::ProcessSet.new.map { |it| %w[tag concurrency queues busy].map { |name| it[name] } },
  capsules: Sidekiq::ProcessSet.new.map { |it| it["capsules"] },
  working: Sidekiq::Workers.new.map { |_, _, work| work.respond_to?(:job) ? work.job.klass : work["payload"]["class"] },
  backtraces: retries.map(&:error_backtrace),
  pages: paths.to_h { |path| [path[%r{^/\w*/?}], visit.call(path)] }
)
