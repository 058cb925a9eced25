//! `[metrics]`: the exporter.

use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::Start;
use crate::declare::declare_settings;
use crate::values::from_scalar;

declare_settings! {
    #[derive(Debug)]
    pub struct Metrics {
        flags MetricsFlags {
            listen: Listen,
                "Where the exporter serves /metrics, /liveness and /readiness",
                default = "127.0.0.1:8082",
                arg(long = "metrics-listen", value_name = "ADDR|off", help_heading = "Metrics");
            health_listen: Listen,
                "A second address, for /liveness and /readiness alone",
                default = "off",
                arg(long, value_name = "ADDR|off", help_heading = "Metrics");
            start: Start,
                "Run the exporter as its own program, or as a fork of the parent",
                default = "fork",
                arg(id = "exporter-start", long = "exporter-start", value_name = "START",
                    help_heading = "Metrics");
        }
        keys {
            redis: bool, "Report the values of the whole Redis, as every host does", default = true;
        }
    }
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
