# frozen_string_literal: true

module ClusterLauncher
  # Where Sidekiq 6.4, 6.5 and 7 or later keep the same things.
  module Compat
    CAPSULES = Sidekiq.respond_to?(:default_configuration)

    # A capsule, or all the threads of Sidekiq 6. A queue is repeated as often as it weighs.
    Pool = Struct.new(:name, :queues, :strict, :threads)

    class << self
      # What `Sidekiq.configure_server` yields.
      #: () -> untyped
      def config
        CAPSULES ? Sidekiq.default_configuration : Sidekiq
      end

      # Whatever answers `[]` and `[]=` with Sidekiq's settings.
      #: () -> untyped
      def options
        config.respond_to?(:[]) ? config : Sidekiq.options
      end

      #: () -> Array[Sidekiq::Capsule]
      def capsules
        CAPSULES ? config.capsules.values : []
      end

      #: () -> Array[Pool]
      def pools
        pools = capsules.map { |each| Pool.new(each.name, each.queues, each.mode == :strict, each.concurrency) }
        pools << Pool.new("default", options[:queues], options[:strict], options[:concurrency]) unless CAPSULES
        pools.each { |pool| pool.queues = pool.queues.map { |queue| ClusterLauncher.utf8(queue) } }
      end

      #: () -> Module?
      def fetch_strategy
        strategy = options[CAPSULES ? :fetch_class : :fetch]
        strategy.nil? || strategy.is_a?(Module) ? strategy : strategy.class
      end

      # Takes one for each pool, by name. Sidekiq 7 wants a class, whose `new` it may call repeatedly.
      #: (Hash[String, untyped]) -> void
      def fetchers=(fetchers)
        if CAPSULES
          options[:fetch_class] = Class.new { define_singleton_method(:new) { |capsule| fetchers[capsule.name] } }
        else
          options[:fetch] = fetchers["default"]
        end
      end

      #: (Sidekiq::Launcher) -> Array[Sidekiq::Manager]
      def managers(launcher)
        CAPSULES ? launcher.managers : [launcher.manager]
      end

      # The settings that Sidekiq's flags stand for.
      #: () -> Hash[Symbol, untyped]
      def flags
        flags = %i[queues concurrency timeout tag].to_h { |name| [name, options[name].dup] }
        CAPSULES ? flags.merge(queues: config.queues.dup, concurrency: config.concurrency) : flags
      end

      #: (Hash[Symbol, untyped]) -> void
      def flags=(flags)
        options.merge!(flags)
        return unless CAPSULES

        config.queues = flags[:queues] if flags.key?(:queues)
        config.concurrency = flags[:concurrency] if flags.key?(:concurrency)
      end

      #: () -> void
      def forget_identity
        holder = defined?(Sidekiq::Component) ? Sidekiq::Component : Sidekiq::Util
        (holder.class_variables & %i[@@identity @@process_nonce]).each do |name|
          holder.remove_class_variable(name)
        end
      end

      # Options for CLI#run that keep a forked worker from compacting, and so copying, its heap.
      #: () -> Hash[Symbol, bool]
      def already_warm
        runs = Sidekiq::CLI.ancestors.filter_map do |ancestor|
          ancestor.instance_method(:run) if ancestor.method_defined?(:run, false)
        end
        runs.any? { |run| run.parameters.include?(%i[key warmup]) } ? { warmup: false } : {}
      end
    end
  end
end
