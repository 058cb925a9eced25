//! Small values that check themselves as they are read, so that a fault gets its line number.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;

use nix::sys::signal;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

/// Reads a string, number or boolean as text and hands it to `parse`.
pub(crate) fn from_scalar<'de, D: Deserializer<'de>, T, Fault: fmt::Display>(
    deserializer: D,
    expected: &'static str,
    parse: impl FnOnce(&str) -> Result<T, Fault>,
) -> Result<T, D::Error> {
    struct Scalar<Parse>(&'static str, Parse);

    impl<T, Fault: fmt::Display, Parse: FnOnce(&str) -> Result<T, Fault>> Visitor<'_>
        for Scalar<Parse>
    {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(self.0)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            self.1(text).map_err(E::custom)
        }

        fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
            self.visit_str(&number.to_string())
        }

        fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
            self.visit_str(&number.to_string())
        }

        fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
            self.visit_str(&number.to_string())
        }

        fn visit_bool<E: de::Error>(self, flag: bool) -> Result<T, E> {
            self.visit_str(&flag.to_string())
        }
    }

    deserializer.deserialize_any(Scalar(expected, parse))
}

/// A list of strings; one string alone counts as a list of one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct List(pub Vec<String>);

impl Deref for List {
    type Target = Vec<String>;

    fn deref(&self) -> &Vec<String> {
        &self.0
    }
}

impl<'de> Deserialize<'de> for List {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Strings;

        impl<'de> Visitor<'de> for Strings {
            type Value = List;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string or a list of strings")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<List, E> {
                Ok(List(vec![text.to_owned()]))
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<List, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(items)).map(List)
            }
        }

        deserializer.deserialize_any(Strings)
    }
}

/// A program and its arguments; never empty.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "List")]
pub struct CommandLine(pub Vec<String>);

impl TryFrom<List> for CommandLine {
    type Error = &'static str;

    fn try_from(List(words): List) -> Result<Self, Self::Error> {
        if words.first().is_none_or(|program| program.trim().is_empty()) {
            return Err("it is empty; write [\"program\", \"argument\"]");
        }
        if words.iter().any(|word| word.contains('\0')) {
            return Err("a command cannot hold a zero byte");
        }
        Ok(Self(words))
    }
}

/// Environment variables. Numbers and booleans count as their text.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Environment(pub BTreeMap<String, String>);

impl<'de> Deserialize<'de> for Environment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let variables = BTreeMap::<String, VariableValue>::deserialize(deserializer)?;
        match variables.keys().find(|name| name.is_empty() || name.contains(['=', '\0'])) {
            Some(_) => Err(de::Error::custom("a variable's name cannot be empty or hold `=`")),
            None => Ok(Self(variables.into_iter().map(|(name, value)| (name, value.0)).collect())),
        }
    }
}

struct VariableValue(String);

impl<'de> Deserialize<'de> for VariableValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_scalar(deserializer, "a string", |text| match text.contains('\0') {
            true => Err("a variable cannot hold a zero byte"),
            false => Ok(Self(text.to_owned())),
        })
    }
}

/// A signal that can be caught, by name: `HUP` or `SIGHUP`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signal(pub signal::Signal);

impl<'de> Deserialize<'de> for Signal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_scalar(deserializer, "a signal's name", |text| {
            let name = text.trim().to_uppercase();
            match format!("SIG{}", name.trim_start_matches("SIG")).parse() {
                Ok(signal::SIGKILL | signal::SIGSTOP) => Err(format!("{name} cannot be caught")),
                Ok(signal) => Ok(Self(signal)),
                Err(_) => Err(format!("{text:?} is not a signal; write a name such as \"USR1\"")),
            }
        })
    }
}
