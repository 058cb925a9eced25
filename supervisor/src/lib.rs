//! The parent process of a cluster.

pub mod plan;
