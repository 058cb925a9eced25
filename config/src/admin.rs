//! `[admin]`: the API and the dashboard.

use std::net::SocketAddr;

use serde::Deserialize;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    /// Where `cluster-admin` listens. `cluster` starts it only if this is set.
    pub listen: Option<SocketAddr>,
}
