//! The machine against a simulated world, where an hour passes at once.

mod properties;
mod ranges;
mod scenarios;
mod world;
