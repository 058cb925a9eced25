//! The real `cluster-admin`, against real Redis, Chromium, nginx, slapd and SoftHSM.

mod browser;
mod bulk;
mod cards;
mod chains;
mod classes;
mod directory;
mod errors;
mod events;
mod fixtures;
mod history;
mod incident;
mod jobs;
mod permissions;
mod pki;
mod policy;
mod queues;
mod server;
mod servers;
mod sessions;
mod state_dir;
mod tokens;
mod workers;
