//! The real `cluster` and `clusterctl`, with real processes and signals.

mod control;
mod deaths;
mod failed_restarts;
mod init;
mod measuring;
mod private_redis;
mod puppet;
mod restarts;
mod rolling;
mod signals;
mod starting;
mod state_dir;
mod stopping;
mod watchdog;
