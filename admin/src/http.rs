//! From a connection to a handler, and back.

mod assets;
mod exchange;
mod request;
mod response;
mod server;

pub(crate) use self::assets::{page_or_asset, refusal_page};
pub(crate) use self::request::{Peer, Request, check_correlation_id};
pub(crate) use self::response::{Body, Refusal, Response, Result, json, redirect, respond};
pub(crate) use self::server::{Door, Server};
