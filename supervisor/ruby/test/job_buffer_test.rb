# frozen_string_literal: true

require_relative "fetch_helper"
require_relative "../cluster/job_buffer"

# ClusterLauncher::JobBuffer, without Redis.
class JobBufferTest < Minitest::Test
  def setup
    @buffer = ClusterLauncher::JobBuffer.new
  end

  def test_a_job_is_wanted_for_each_waiting_thread_and_quiet_frees_them
    threads = Array.new(3) { waiting_thread }
    assert_equal [3, 0], @buffer.next_request(60).to_h.values_at(:wanted, :prefetch)
    @buffer.quiet
    assert_equal [nil] * 3, threads.map(&:value)
  end

  def test_only_the_first_disposition_counts_and_it_is_sent_until_a_call_succeeds
    claim = take("a")
    claim.acknowledge
    claim.requeue
    2.times { assert_equal [:done], @buffer.next_request(60).settled.map(&:disposition) }
    @buffer.deliver(@buffer.next_request(60), [])
    @buffer.close
    assert_nil @buffer.next_request(60)
  end

  def test_prefetched_jobs_are_requeued_when_no_thread_comes_for_them
    take("a", "b", "c")
    assert_equal [["b", :back], ["c", :back]], settled
  end

  def test_jobs_that_arrive_after_quiet_are_requeued
    waiting_thread
    request = @buffer.next_request(60)
    @buffer.quiet
    @buffer.deliver(request, claims(["late"]))
    assert_equal [["late", :back]], settled
  end

  private

  def waiting_thread
    Thread.new { @buffer.retrieve_work }.tap { |thread| Thread.pass until thread.stop? }
  end

  def claims(ids)
    ids.map { |id| ClusterLauncher::JobBuffer::Claim.new(@buffer, id, "{}", "default") }
  end

  def take(*ids)
    thread = waiting_thread
    @buffer.deliver(@buffer.next_request(60), claims(ids))
    thread.value
  end

  def settled
    @buffer.next_request(60).settled.map { |claim| [claim.id, claim.disposition] }
  end
end
