# frozen_string_literal: true

raise "this release does not boot"
