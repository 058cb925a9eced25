//! `cluster` with real Sidekiq workers, with and without Rails.

mod catalog;
mod fork;
mod gems;
mod leaks;
mod lifecycle;
mod limits;
mod loading;
mod loss;
mod poison;
mod rails;
mod reports;
mod scaling;
mod shop;
mod signals;
mod start;
mod timeouts;
mod units;
