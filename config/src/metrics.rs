//! `[metrics]`: the exporter.

use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::Start;
use crate::values::from_scalar;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Metrics {
    pub listen: Option<Listen>,
    /// A second address, for `/liveness` and `/readiness` alone.
    pub health_listen: Option<Listen>,
    pub start: Option<Start>,
    /// Whether to report the values of the whole Redis, which are the same from every host.
    pub redis: Option<bool>,
}

/// An address to listen on, or `None` for `off`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listen(pub Option<SocketAddr>);

impl FromStr for Listen {
    type Err = String;

    /// Takes no host name but `localhost`, since the parent never waits on DNS.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text == "off" {
            return Ok(Self(None));
        }
        let loopback = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
        let address = loopback.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or(text.parse());
        address.map(|address| Self(Some(address))).map_err(|_| {
            format!("{text:?} is not an address; write IP:PORT, as in 127.0.0.1:8082, or `off`")
        })
    }
}

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_scalar(deserializer, "an address such as \"127.0.0.1:8082\"", str::parse)
    }
}
