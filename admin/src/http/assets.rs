//! The dashboard's files, which are part of the binary. They hold no data.

use hyper::StatusCode;
use hyper::body::Bytes;

use super::{Body, Door, Refusal, Request, Response, Result, redirect, respond};
use crate::auth;
use crate::node::Node;

const HTML: &str = "text/html; charset=utf-8";

macro_rules! embed {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../web/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = &embed! {
    "api.js" "app.js" "base.css" "bulk.js" "chart.js" "dashboard.css" "dom.js" "format.js"
    "http.js" "icon.svg" "jobs.js" "live.js" "overview.js" "parts.js" "queue.js" "queues.js"
    "sign-in.js" "theme.js" "tokens.js" "workers.js"
};

pub(crate) fn page_or_asset(node: &Node, request: &Request) -> Result<Response> {
    let not_found = || Refusal::not_found("there is nothing here; the API is under /api/v1");
    let (content_type, text) = match (request.peer.door, request.path()) {
        _ if !request.changes_nothing() => return Err(not_found()),
        (Door::Cards, "/") => return redirect("/auth/card"),
        (Door::Dashboard, "/") if auth::authenticate(node, request).is_err() => {
            return redirect("/sign-in");
        }
        (Door::Dashboard, "/") => (HTML, include_str!("../../web/index.html")),
        (Door::Dashboard, "/sign-in") => (HTML, include_str!("../../web/sign-in.html")),
        (_, path) => path.strip_prefix("/assets/").and_then(asset).ok_or_else(not_found)?,
    };
    Ok(respond(StatusCode::OK, content_type, Body::Whole(Bytes::from_static(text.as_bytes()))))
}

fn asset(wanted: &str) -> Option<(&'static str, &'static str)> {
    let (name, text) = ASSETS.iter().find(|(name, _)| *name == wanted)?;
    let content_type = match name.rsplit_once('.')?.1 {
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some((content_type, text))
}

/// A refusal for a browser that was sent here, with a way back to the dashboard at `url`.
pub(crate) fn refusal_page(refusal: &Refusal, url: &str) -> Response {
    let reason = refusal.reason.replace('&', "&amp;").replace('<', "&lt;");
    let page = include_str!("../../web/refused.html").replace("{url}", url);
    respond(refusal.status, HTML, Body::Whole(page.replace("{reason}", &reason).into()))
}
