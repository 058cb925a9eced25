//! What can go wrong. No message holds a password.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("bad Redis URL: {0}")]
    BadUrl(String),
    /// Worth trying again.
    #[error("cannot reach Redis at {url}: {cause}")]
    Unreachable { url: String, cause: String },
    /// The server answered, and is of a kind that cannot hold jobs.
    #[error("cannot use Redis at {url}: {cause}")]
    Unsuitable { url: String, cause: String },
    #[error("Redis: {0}")]
    Command(redis::RedisError),
    /// The caller asked for something that makes no sense.
    #[error("{0}")]
    Invalid(String),
}

impl From<redis::RedisError> for Error {
    fn from(error: redis::RedisError) -> Self {
        Self::Command(error)
    }
}
