# frozen_string_literal: true

module ClusterLauncher
  # What the parent has planned for this process. `Launcher` in src/plan.rs explains each member.
  Plan = Struct.new(:required, :flags, :defaults, :appended, :reliable_fetch, :bundler_groups, :require_files,
                    :expected_queues, :wholesale, :discovery, :capsules, :capsules_in_cluster, :limited_queues,
                    :overlaps, :processes_in_cluster, :scales_to_zero, keyword_init: true) do
    #: (String) -> Plan
    def self.read(path)
      new(**JSON.parse(File.read(path, encoding: Encoding::UTF_8), symbolize_names: true))
    end

    # The flags that the user asked for.
    #: () -> Array[String]
    def asked_flags
      flags.reject { |flag| defaults.include?(flag[1]) }
    end

    #: () -> Array[String]
    def default_flags
      flags.select { |flag| defaults.include?(flag[1]) }
    end
  end
end
