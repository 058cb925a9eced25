//! The dashboard's files, which are part of the binary. They hold no data.

use hyper::StatusCode;
use hyper::body::Bytes;

use crate::auth::{Auth, authenticate};
use crate::http::{ApiError, Body, HTML, Listener, Request, Response, Result, redirect, respond};

macro_rules! embed {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../web/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = &embed! {
    "address.js" "api.js" "app.js" "base.css" "bulk.js" "chart.js" "class.js" "classes.js"
    "dashboard.css" "dialogs.js" "dom.js" "errors.js" "format.js" "held.js" "history.js" "http.js"
    "icon.svg" "job.js" "jobs.js" "live.js" "overview.js" "parts.js" "place.js" "queue.js"
    "queues.js" "running.js" "settings.js" "sign-in.js" "tasks.js" "theme.js" "tokens.js"
    "workers.js"
};

pub(super) fn page_or_asset(auth: &Auth, request: &Request) -> Result<Response> {
    let not_found = || ApiError::not_found("there is nothing here; the API is under /api/v1");
    let (content_type, text) = match (request.peer.listener, request.path()) {
        _ if !request.changes_nothing() => return Err(not_found()),
        (Listener::Cards, "/") => return redirect("/auth/card"),
        (Listener::Dashboard, "") => return redirect(&format!("{}/", auth.settings.prefix())),
        (Listener::Dashboard, "/") if authenticate(auth, request).is_err() => {
            return redirect("sign-in");
        }
        (Listener::Dashboard, "/") => (HTML, include_str!("../../web/index.html")),
        (Listener::Dashboard, "/sign-in") => (HTML, include_str!("../../web/sign-in.html")),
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
