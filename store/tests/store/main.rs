//! The store against real servers.

mod claims;
mod clock;
mod connections;
mod damage;
mod dead;
mod due;
mod history;
mod inspect;
mod limits;
mod rig;
mod rules;
mod simulation;
mod waking;
