# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/redis_url"

# ClusterLauncher::RedisUrl, without Redis.
class RedisUrlTest < Minitest::Test
  # store/src/url.rs reads the same table.
  TABLE = JSON.parse(File.read(File.expand_path("../../../store/tests/urls.json", __dir__)))

  TABLE.each do |expected|
    define_method("test_#{expected["url"]}") do
      url = expected["url"]
      next assert_equal(expected.reject { |name, _| name == "url" }, meaning(url)) unless expected["error"]

      error = assert_raises(ClusterLauncher::Refusal) { ClusterLauncher::RedisUrl.to_options(url) }
      assert_includes error.message, expected["error"]
      refute_includes error.message, "secret"
    end
  end

  private

  def meaning(url)
    options = ClusterLauncher::RedisUrl.to_options(url)
    sentinel = options[:sentinels]&.first || {}
    tls = options.fetch(:ssl_params, {})
    { shown: shown(options), **options.slice(:username, :password), ca_file: tls[:ca_file],
      sentinel_username: sentinel[:username], sentinel_password: sentinel[:password],
      verify: ClusterLauncher::ConnectionUrl.send(:verify_option, tls) }.compact.transform_keys(&:to_s)
  end

  def shown(options)
    uri = URI(options[:url])
    db = options.fetch(:db) { uri.path[1..].to_i }.nonzero?
    return "unix://#{options[:path]}#{"?db=#{db}" if db}" if options[:path]

    [server(uri, options), db].compact.join("/")
  end

  def server(uri, options)
    hosts = options[:sentinels]&.map { |entry| entry.values_at(:host, :port).join(":") }
    return "#{uri.scheme}://#{uri.host}:#{uri.port || 6379}" unless hosts

    "#{uri.scheme}+sentinel://#{hosts.join(",")}/#{options[:name]}"
  end
end
