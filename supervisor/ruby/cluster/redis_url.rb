# frozen_string_literal: true

require "uri"

module ClusterLauncher
  # Translates between the cluster's Redis URLs, which can describe any Redis, and the options of
  # Sidekiq's two Redis clients, whose URLs cannot.
  module RedisUrl
    FORM = %r{\A(?<scheme>[a-z+]+)://(?:(?<login>[^/?]*)@)?(?<hosts>[^/?]*)(?<path>[^?]*)(?:\?(?<query>.*))?\z}.freeze
    BEYOND_CLIENTS = /\A(rediss?\+sentinel|(redis\+)?unix):|\Arediss?:.*[?&](db|password|(ca|cert)_file)=/.freeze
    SENTINEL_PORT = 26_379

    # Prepended to the singleton class of Sidekiq::RedisConnection.
    module Translation
      #: (?Hash[untyped, untyped]) -> ConnectionPool
      def create(options = {})
        options = options.to_h.transform_keys(&:to_sym)
        url = (options[:url] || determine_redis_provider).to_s.strip
        return super(options) unless BEYOND_CLIENTS.match?(url)

        super(RedisUrl.to_options(url).merge(options.reject { |name, _| name == :url }))
      end
    end

    class << self
      #: (String) -> Hash[Symbol, untyped]
      def to_options(url)
        parts = FORM.match(url) or raise Refusal, "the Redis URL is not valid; see docs/redis.md"
        query = URI.decode_www_form(parts[:query].to_s.gsub("+", "%2B")).to_h
        username, password = parts[:login].to_s.split(":", 2).map { |part| decode(part) unless part.empty? }
        login = { username: query.fetch("username", username), password: query.fetch("password", password) }
        place(parts, query).merge(login, tls_options(parts[:scheme], query), db: query["db"]&.to_i).compact
      end

      # The URL under which the parent reaches the Redis that `connection` talks to.
      #: (untyped) -> String
      def of(connection)
        client = connection.respond_to?(:_client) ? from_redis(connection) : from_redis_client(connection)
        query = client.slice(:db, :username, :password, :sentinel_username, :sentinel_password)
        query.merge!(tls_files(client[:ssl_params] || {})) if client[:ssl]
        "#{address(client)}?#{query.compact.map { |name, value| "#{name}=#{encode(value)}" }.join("&")}"
      end

      private

      #: (MatchData, Hash[String, String]) -> Hash[Symbol, untyped]
      def place(parts, query)
        scheme, hosts, path = parts.values_at(:scheme, :hosts, :path)
        # Without a URL, the clients would go back to REDIS_URL. The path takes precedence.
        return { url: "redis://localhost", path: decode(path) } if scheme.end_with?("unix")
        return { url: "#{scheme}://#{hosts}#{path}" } unless scheme.end_with?("sentinel")

        sentinels = hosts.split(",").map { |host| sentinel(host.strip, query) }
        { url: "#{scheme.delete_suffix("+sentinel")}:/#{path}", sentinels: sentinels, role: :master,
          name: decode(path.split("/")[1].to_s) }
      end

      #: (String, Hash[String, String]) -> Hash[Symbol, untyped]
      def sentinel(host, query)
        uri = URI("redis://#{host}")
        { host: uri.hostname, port: uri.port || SENTINEL_PORT,
          username: query["sentinel_username"], password: query["sentinel_password"] }
      end

      #: (String, Hash[String, String]) -> Hash[Symbol, untyped]
      def tls_options(scheme, query)
        return {} unless scheme.start_with?("rediss")

        require "openssl"
        cert, key = query.values_at("cert_file", "key_file")
        (@files ||= {}).merge!(cert_file: cert, key_file: key)
        params = { ca_file: query["ca_file"], cert: cert && OpenSSL::X509::Certificate.new(File.read(cert)),
                   key: key && OpenSSL::PKey.read(File.read(key)) }
        { ssl: true, ssl_params: params.compact }
      end

      # A certificate that the app has loaded itself has no path that could be passed on.
      #: (Hash[Symbol, untyped]) -> Hash[Symbol, String?]
      def tls_files(params)
        paths = { cert_file: params[:cert], key_file: params[:key] }
        paths = @files || {} unless paths.values.all? { |path| path.is_a?(String) && !path.include?("\n") }
        paths.merge(ca_file: params[:ca_file]).compact.transform_values { |path| File.expand_path(path) }
      end

      #: (Redis) -> Hash[Symbol, untyped]
      def from_redis(connection)
        options = connection._client.options
        # Once connected, `host` no longer holds the master's name.
        name = options[:name] || (URI(options[:url]).host if options[:url])
        with_sentinels(options, name, options[:sentinels]&.map { |entry| entry.transform_keys(&:to_sym) })
      end

      #: (untyped) -> Hash[Symbol, untyped]
      def from_redis_client(connection)
        config = connection.config
        read = ->(from, names) { names.to_h { |name| [name, from.public_send(name)] } }
        login = ->(from) { from.password ? read.call(from, %i[username password]) : {} }
        options = read.call(config, %i[host port path db ssl ssl_params]).merge(login.call(config))
        return options unless config.sentinel?

        sentinels = config.sentinels.map { |entry| read.call(entry, %i[host port]).merge(login.call(entry)) }
        with_sentinels(options, config.instance_variable_get(:@name), sentinels)
      end

      #: (Hash[Symbol, untyped], String?, Array[Hash[Symbol, untyped]]?) -> Hash[Symbol, untyped]
      def with_sentinels(options, name, sentinels)
        return options.merge(sentinels: nil) unless name && sentinels

        username, password = sentinels.first.values_at(:username, :password)
        options.merge(name: name, sentinels: sentinels, sentinel_username: username,
                      sentinel_password: password)
      end

      #: (Hash[Symbol, untyped]) -> String
      def address(client)
        return "unix://#{encode(File.expand_path(client[:path]))}".gsub("%2F", "/") if client[:path]

        scheme = client[:ssl] ? "rediss" : "redis"
        hosts = (client[:sentinels] || [client]).map do |server|
          "#{server[:host].include?(":") ? "[#{server[:host]}]" : server[:host]}:#{server[:port]}"
        end.join(",")
        client[:sentinels] ? "#{scheme}+sentinel://#{hosts}/#{encode(client[:name])}" : "#{scheme}://#{hosts}"
      end

      #: (untyped) -> String
      def encode(value)
        URI.encode_www_form_component(value).gsub("+", "%20")
      end

      #: (String) -> String
      def decode(text)
        URI.decode_www_form_component(text.gsub("+", "%2B"))
      end
    end
  end
end
