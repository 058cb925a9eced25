//! The real `cluster-admin`, against real Redis, Chromium, nginx, slapd and SoftHSM.

mod browser;
mod cards;
mod chains;
mod classes;
mod directory;
mod events;
mod fixtures;
mod jobs;
mod permissions;
mod pki;
mod policy;
mod queues;
mod server;
mod sessions;
mod state_dir;
mod tokens;
mod workers;
