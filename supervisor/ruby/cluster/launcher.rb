# frozen_string_literal: true

require_relative "signals"

# What `cluster` adds to a stock Sidekiq process. Nothing here is an API for apps.
module ClusterLauncher
  # Prepended to Sidekiq::Launcher, which runs once the app and its startup hooks have succeeded.
  module Launch
    #: (*untyped) -> void
    def run(*)
      Signals.install
      super
    end
    ruby2_keywords :run
  end

  Sidekiq::Launcher.prepend(Launch)
end
