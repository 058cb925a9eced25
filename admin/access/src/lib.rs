//! Who may do what: permissions, grants, tokens and the audit log.
//!
//! Internal to `cluster`. It is apart from `cluster-admin` so that the config and `clusterctl` can
//! use it without an HTTP server or an async runtime.

mod grant;
mod json_log;
mod permission;
pub mod secret;
mod token;

pub use crate::grant::{Boundary, Grant, GrantError, Grants};
pub use crate::json_log::{JsonLog, timestamp};
pub use crate::permission::{BUNDLES, BoundaryKind, Declaration, PERMISSIONS, Permission};
pub use crate::token::{
    DEFAULT_LIFETIME, Issuer, NewToken, Principal, Token, TokenError, Tokens, normal_email,
    without_tokens,
};
