//! Who may do what: permissions, grants, tokens and the audit log.
//!
//! Internal to `cluster`. It is apart from `cluster-admin` so that the config and `clusterctl` can
//! use it without an HTTP server or an async runtime.

mod grant;
mod journal;
mod permission;
pub mod secret;
mod token;

pub use crate::grant::{Grant, GrantError, Grants, Scope};
pub use crate::journal::{Journal, timestamp};
pub use crate::permission::{BUNDLES, Boundary, Declaration, PERMISSIONS, Permission};
pub use crate::token::{
    DEFAULT_LIFETIME, Issuer, NewToken, Owner, Token, TokenError, Tokens, normal_email,
    without_tokens,
};
