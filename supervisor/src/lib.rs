//! The parent process of a cluster.

pub mod plan;
#[cfg_attr(not(test), allow(dead_code))]
mod ruby;
