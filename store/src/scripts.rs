//! The Lua scripts, which Rust and Ruby workers share.

use std::sync::OnceLock;

use redis::{Cmd, FromRedisValue};

use crate::{Connection, Result};

/// A script of `lua/`, as `build.rs` has put it together.
macro_rules! script {
    ($name:literal) => {
        Script {
            file: concat!($name, ".lua"),
            source: include_str!(concat!(env!("OUT_DIR"), "/", $name, ".lua")),
            hash: OnceLock::new(),
        }
    };
}

pub(crate) static RENEW: Script = script!("renew");
pub(crate) static CHARGE: Script = script!("charge");
pub(crate) static DUE_AFTER: Script = script!("due_after");
pub(crate) static EDIT_HELD: Script = script!("edit_held");
pub(crate) static EVICT: Script = script!("evict");
pub(crate) static EXCHANGE: Script = script!("exchange");
pub(crate) static LINES: Script = script!("lines");
pub(crate) static NEXT_DEATH: Script = script!("next_death");
pub(crate) static PROMOTE: Script = script!("promote");
pub(crate) static PUBLISH_BOUNDS: Script = script!("publish_bounds");
pub(crate) static RECONCILE: Script = script!("reconcile");
pub(crate) static RECORD: Script = script!("record");
pub(crate) static RECOVER: Script = script!("recover");
pub(crate) static SET_OVERRIDE: Script = script!("set_override");
pub(crate) static SET_RULE: Script = script!("set_rule");
pub(crate) static SWEEP: Script = script!("sweep");
pub(crate) static TAKE_JOBS: Script = script!("take_jobs");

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
