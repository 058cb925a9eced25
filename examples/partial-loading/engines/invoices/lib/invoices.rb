# frozen_string_literal: true

module Invoices
  class Engine < Rails::Engine
  end
end
