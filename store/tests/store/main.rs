//! The store against real servers.

mod connections;
mod inspect;
