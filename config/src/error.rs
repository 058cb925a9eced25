//! A fault in a file.

use std::fmt;
use std::path::{Path, PathBuf};

/// What is wrong with a file, and where. It never quotes the line, which may hold a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Error {
    pub path: Option<PathBuf>,
    /// Counted from 1.
    pub line: Option<usize>,
    pub message: String,
}

impl Error {
    pub fn new(message: impl ToString) -> Self {
        Self { path: None, line: None, message: message.to_string() }
    }

    pub fn at_line(line: usize, message: impl ToString) -> Self {
        Self { line: Some(line), ..Self::new(message) }
    }

    pub fn in_file(self, path: &Path) -> Self {
        Self { path: Some(path.to_owned()), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = &self.path {
            write!(f, "{}: ", path.display())?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        f.write_str(&self.message)
    }
}
