//! A job's data, as middleware, handlers and tests see it.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Error, Failure};

/// A job's JSON object. Whatever is not changed keeps its exact bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Payload(pub(crate) cluster_store::Payload);

impl Payload {
    /// The `class` member.
    pub fn class(&self) -> Cow<'_, str> {
        self.0.class()
    }

    /// The job's id.
    pub fn jid(&self) -> Cow<'_, str> {
        self.0.jid()
    }

    /// The `queue` member.
    pub fn queue(&self) -> Cow<'_, str> {
        self.0.queue()
    }

    /// The arguments, as a tuple, a `Vec` or `()`.
    pub fn args<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Failure> {
        let json = self.0.raw("args").unwrap_or("[]");
        let is_empty = || json.bytes().all(|byte| b"[] \t\r\n".contains(&byte));
        serde_json::from_str(json).or_else(|error| {
            let unit = serde_json::from_str("null").ok().filter(|_| is_empty());
            unit.ok_or_else(|| Failure::new("ArgumentError", format!("unfit arguments: {error}")))
        })
    }

    /// Any member, if it is there and of that type.
    pub fn get<'a, T: Deserialize<'a>>(&'a self, name: &str) -> Option<T> {
        self.0.get(name)
    }

    /// Adds or replaces a member. A value that JSON cannot express becomes `null`.
    pub fn set<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) {
        self.0.set(name, value);
    }

    /// Removes a member.
    pub fn remove(&mut self, name: &str) {
        self.0.remove(name);
    }

    /// The whole JSON text.
    pub fn json(&self) -> &str {
        self.0.as_str()
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The reverse of [`Payload::args`].
pub(crate) fn encode_args(args: &impl Serialize) -> Result<Box<RawValue>, Error> {
    let unfit = |error| Error::invalid(format!("the arguments cannot be written as JSON: {error}"));
    let json = serde_json::value::to_raw_value(args).map_err(unfit)?;
    match json.get() {
        "null" => RawValue::from_string("[]".to_owned()).map_err(unfit),
        text if text.starts_with('[') => Ok(json),
        _ => Err(Error::invalid("arguments are a list; write a single one as a tuple: `(value,)`")),
    }
}
