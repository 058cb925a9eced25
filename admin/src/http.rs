//! Requests, responses and errors, for every layer above.

mod error;
mod request;
mod response;

pub(crate) use self::error::{ApiError, Result, error_page};
pub(crate) use self::request::{Listener, Peer, Request, check_correlation_id};
pub(crate) use self::response::{Body, HTML, Response, json, redirect, respond};
