//! Programs on the worker library, alone and under `cluster`, against real Redis and Sidekiq.

mod both;
mod dead;
mod embedded;
mod fleet;
mod interop;
mod limits;
mod loss;
mod proxy;
mod rules;
mod running;
mod servers;
mod stage;
mod stuck;
mod supervised;
