//! The library's own errors, as opposed to a job's [`Failure`](crate::Failure).

use std::fmt;

/// Why a call to the library failed. Its message never holds a password.
#[derive(Debug)]
pub struct Error {
    message: String,
    invalid: bool,
}

impl Error {
    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self { message: message.to_string(), invalid: true }
    }

    pub(crate) fn fault(message: impl ToString) -> Self {
        Self { message: message.to_string(), invalid: false }
    }

    // Not `From`, which would make the store's error a part of this crate's API.
    pub(crate) fn store(error: cluster_store::Error) -> Self {
        use cluster_store::Error::{BadUrl, Command, Invalid, Unreachable, Unsuitable};
        match error {
            BadUrl(_) | Invalid(_) | Unsuitable { .. } => Self::invalid(error),
            Unreachable { .. } | Command(_) => Self::fault(error),
        }
    }

    /// Whether the settings or arguments are at fault, so that trying again cannot help.
    pub fn is_invalid(&self) -> bool {
        self.invalid
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
