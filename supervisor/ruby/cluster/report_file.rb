# frozen_string_literal: true

module ClusterLauncher
  # The file whose first line is this worker's report.
  class ReportFile
    #: (String?) -> void
    def initialize(path)
      @path = path
    end

    #: (Hash[Symbol, untyped]) -> void
    def write(report)
      file.pwrite("#{JSON.generate(report)}\n", 0) if @path
    end

    private

    # The state directory may have been removed; the parent makes it again.
    #: () -> File
    def file
      return @file if @file && File.identical?(@file, @path)

      File.open(@path, File::WRONLY | File::CREAT, 0o600).tap do |opened|
        @file&.close
        @file = opened
      end
    end
  end
end
