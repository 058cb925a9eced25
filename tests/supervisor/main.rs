//! The real `cluster` and `clusterctl`, with real processes and signals.

mod control;
mod deaths;
mod init;
mod private_redis;
mod puppet;
mod restarts;
mod rolling;
mod signals;
mod starting;
mod stopping;
mod watchdog;
