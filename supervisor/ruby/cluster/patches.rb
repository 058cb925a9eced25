# frozen_string_literal: true

require_relative "compat"

module ClusterLauncher
  # Every method of Sidekiq's that the launcher wraps or calls, and that is not part of its API.
  # A wrapper around a method that has been renamed would never run, so they are checked at boot.
  # It also uses these variables, which cannot be checked: Processor's @done, and the class variables
  # @@identity and @@process_nonce.
  module Patches
    METHODS = {
      "Sidekiq::BasicFetch" => %i[retrieve_work queues_cmd],
      "Sidekiq::CLI" => %i[parse parse_options parse_config boot_application run launch],
      "Sidekiq::JobRetry" => %i[global local],
      "Sidekiq::Launcher" => [:initialize, :run, :quiet, :to_data, :❤, Compat::CAPSULES ? :managers : :manager],
      "Sidekiq::Manager" => %i[quiet hard_shutdown workers],
      "Sidekiq::Processor" => %i[dispatch process job],
      "Sidekiq::RedisConnection.singleton_class" => %i[create determine_redis_provider],
      "Sidekiq::Scheduled::Poller" => %i[initial_wait process_count]
    }.freeze

    class << self
      #: (?Hash[String, Array[Symbol]]) -> void
      def check(methods = METHODS)
        missing = methods.flat_map do |owner, names|
          names.reject { |name| sidekiq_has?(owner, name) }.map { |name| label(owner, name) }
        end
        return if missing.empty?

        abort "cluster: Sidekiq #{Sidekiq::VERSION} has no #{missing.join(", ")}, which the launcher needs; " \
              "upgrade cluster, or use a Sidekiq that its docs/compatibility.md lists"
      end

      private

      #: (String, Symbol) -> bool
      def sidekiq_has?(owner, name)
        sidekiqs_modules(owner).any? do |ancestor|
          ancestor.method_defined?(name, false) || ancestor.private_method_defined?(name, false)
        end
      end

      #: (String) -> Array[Module]
      def sidekiqs_modules(owner)
        holder = Object.const_get(owner.delete_suffix(".singleton_class"))
        holder = holder.singleton_class if owner.end_with?(".singleton_class")
        (holder.ancestors - Object.ancestors).reject { |ancestor| ancestor.name&.start_with?("ClusterLauncher") }
      rescue NameError
        []
      end

      #: (String, Symbol) -> String
      def label(owner, name)
        "#{owner}##{name}".sub(".singleton_class#", ".")
      end
    end
  end
end
