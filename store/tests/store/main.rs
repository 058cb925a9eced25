//! The store against real servers.

mod claims;
mod connections;
mod damage;
mod dead;
mod due;
mod history;
mod inspect;
mod limits;
mod rig;
