//! The store against real servers.

mod bulk;
mod claims;
mod clock;
mod connections;
mod damage;
mod dead;
mod due;
mod history;
mod inspect;
mod limits;
mod metrics_tab;
mod rig;
mod rules;
mod simulation;
mod waking;
