//! The store against real servers.

mod claims;
mod connections;
mod dead;
mod due;
mod history;
mod inspect;
mod limits;
mod rig;
