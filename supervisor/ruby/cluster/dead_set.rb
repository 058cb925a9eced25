# frozen_string_literal: true

module ClusterLauncher
  # This process's part in the upkeep of the dead set.
  module DeadSet
    #: () -> void
    def self.start; end
  end
end
