//! The machine against a simulated world, where an hour passes at once.

mod properties;
mod scenarios;
mod world;
