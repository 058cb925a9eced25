//! The Lua scripts, which Rust and Ruby workers share.

use std::sync::OnceLock;

use redis::{Cmd, FromRedisValue};

use crate::{Connection, Result};

/// A script of `lua/`, with the files of `lua/parts/` that it needs in front.
macro_rules! script {
    ($name:literal after $($part:literal),+) => {
        Script {
            file: concat!($name, ".lua"),
            source: concat!(
                $(include_str!(concat!("lua/parts/", $part, ".lua")),)+
                include_str!(concat!("lua/", $name, ".lua")),
            ),
            hash: OnceLock::new(),
        }
    };
}

pub(crate) static RENEW: Script = script!("renew" after "common", "watch", "slots", "owner_slots", "dead", "requeue", "recovery", "configured");
pub(crate) static DUE_AFTER: Script = script!("due_after" after "common");
pub(crate) static EVICT: Script = script!("evict" after "common", "slots", "owner_slots");
pub(crate) static EXCHANGE: Script = script!(
    "exchange" after "common", "watch", "slots", "dead", "requeue", "session", "settle", "find",
    "limits", "claim", "strict", "weighted", "waiting", "share"
);
pub(crate) static LINES: Script = script!("lines" after "common", "watch");
pub(crate) static NEXT_DEATH: Script = script!("next_death" after "common", "dead");
pub(crate) static PROMOTE: Script = script!("promote" after "common", "dead");
pub(crate) static PUBLISH_BOUNDS: Script = script!("publish_bounds" after "common", "dead");
pub(crate) static RECONCILE: Script = script!("reconcile" after "common", "watch", "slots", "owner_slots", "dead", "requeue", "recovery");
pub(crate) static RECOVER: Script = script!("recover" after "common", "watch", "slots", "owner_slots", "dead", "requeue", "recovery");
pub(crate) static SET_OVERRIDE: Script = script!("set_override" after "common");

/// The file name and whole source of each script that a worker in another language needs.
pub static SCRIPTS: &[(&str, &str)] = &[
    (RENEW.file, RENEW.source),
    (EVICT.file, EVICT.source),
    (EXCHANGE.file, EXCHANGE.source),
    (LINES.file, LINES.source),
    (NEXT_DEATH.file, NEXT_DEATH.source),
    (PUBLISH_BOUNDS.file, PUBLISH_BOUNDS.source),
    (RECONCILE.file, RECONCILE.source),
    (RECOVER.file, RECOVER.source),
];

pub(crate) struct Script {
    file: &'static str,
    source: &'static str,
    hash: OnceLock<String>,
}

impl Script {
    /// Runs the script with the arguments that `arguments` adds, loading it if need be.
    pub(crate) fn run<T: FromRedisValue>(
        &self,
        connection: &mut Connection,
        arguments: impl FnOnce(&mut Cmd) -> &mut Cmd,
    ) -> Result<T> {
        let hash = self.hash.get_or_init(|| redis::Script::new(self.source).get_hash().to_owned());
        let mut command = redis::cmd("EVALSHA");
        arguments(command.arg(hash).arg(0));
        match command.query(connection) {
            Err(error) if error.code() == Some("NOSCRIPT") => {
                redis::cmd("SCRIPT").arg("LOAD").arg(self.source).exec(connection)?;
                Ok(command.query(connection)?)
            }
            reply => Ok(reply?),
        }
    }
}
