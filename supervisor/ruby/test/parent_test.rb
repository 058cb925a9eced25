# frozen_string_literal: true

require "socket"
require_relative "fetch_helper"
require_relative "../cluster/parent"

# ClusterLauncher::Parent, with a socket in the parent's place.
class ParentTest < Minitest::Test
  def setup
    @directory = Dir.mktmpdir
    File.write("#{@directory}/launch", '{"flags":["-qgröße"],"defaults":""}')
    ENV.update("CLUSTER_LAUNCH_FILE" => "#{@directory}/launch", "CLUSTER_REPORT_FILE" => "#{@directory}/report",
               "NOTIFY_SOCKET" => "#{@directory}/notify", "RUBYOPT" => "-W0 -r/state/ruby/cluster/boot --yjit")
  end

  def teardown
    FileUtils.remove_entry(@directory)
  end

  def test_nothing_of_the_launcher_is_left_for_a_subprocess
    assert_equal ["-qgröße"], ClusterLauncher::Parent.take_from_environment.plan.asked_flags
    assert_equal "-W0 --yjit", ENV.fetch("RUBYOPT")
    assert_empty ENV.keys & ClusterLauncher::Parent::VARIABLES
  end

  def test_the_hello_names_this_process
    socket = Socket.new(:UNIX, :DGRAM).tap { |it| it.bind(Socket.sockaddr_un("#{@directory}/notify")) }
    ClusterLauncher::Parent.take_from_environment.greet
    assert_equal "X_LAUNCHER=#{Process.pid}", socket.recv(100)
  end

  def test_a_launcher_that_cannot_speak_refuses_to_run
    ENV.delete("NOTIFY_SOCKET")
    assert_raises(ClusterLauncher::Refusal) { ClusterLauncher::Parent.take_from_environment.greet }
  end

  def test_markers_are_files_beside_the_report
    parent = ClusterLauncher::Parent.take_from_environment
    File.write("#{@directory}/report.quiet", "")
    assert_equal [true, false], [parent.wants_quiet_start?, parent.over_limit?]
  end
end
