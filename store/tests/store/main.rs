//! The store against real servers.

mod claims;
mod connections;
mod inspect;
mod limits;
mod rig;
