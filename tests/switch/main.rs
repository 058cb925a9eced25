//! A Sidekiq app under `cluster`, with plain Sidekiq as the oracle.

mod capsules;
mod differential;
mod in_force;
mod probe;
mod wrappers;
