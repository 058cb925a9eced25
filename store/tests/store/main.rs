//! The store against real servers.

mod connections;
