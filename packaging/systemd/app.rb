# frozen_string_literal: true

# The Sidekiq app of `checks`. Its job runs until it is told to end, and needs Redis to the last.
class Wait
  include Sidekiq::Job

  #: (Integer) -> void
  def perform(number)
    File.write("started", "#{number}\n", mode: "a")
    sleep 0.2 until File.exist?("end-#{number}")
    Sidekiq.redis(&:ping)
    File.write("done", "#{number}\n", mode: "a")
  end
end
