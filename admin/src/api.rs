//! The API under `/api/v1`.

mod classes;
mod events;
mod held;
mod job;
mod jobs;
mod listing;
mod openapi;
mod queues;
mod route;
mod running;
mod tokens;
mod workers;

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::LazyLock;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

pub(crate) use self::openapi::description;
use self::route::{Registry, Route};
use crate::audit;
use crate::auth::Caller;
use crate::events::{Event, Subject};
use crate::http::{ApiError, Request, Response, Result};
use crate::state::AppState;
use crate::viewer::Viewer;

const PREFIX: &str = "/api/v1";

static ROUTES: LazyLock<Registry> = LazyLock::new(Registry::complete);

impl Registry {
    fn complete() -> Self {
        let parts = [
            queues::routes,
            classes::routes,
            held::routes,
            running::routes,
            jobs::routes,
            workers::routes,
            events::routes,
            tokens::routes,
            openapi::routes,
        ];
        Self::new(parts.into_iter().flat_map(|routes| routes()).collect())
    }
}

/// A request that has found its route.
struct Call<'a> {
    viewer: Viewer,
    state: &'a AppState,
    request: &'a Request,
    route: &'a Route,
    parameters: HashMap<&'static str, String>,
    body: &'a [u8],
    details: RefCell<Value>,
}

/// The input of a route that takes none.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Nothing {}

impl Call<'_> {
    /// A `{name}` of the route's path, decoded.
    fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", String::as_str)
    }

    /// Adds to the request's entry in the audit log. A job's arguments do not belong there.
    fn note(&self, details: Value) {
        self.details.replace(details);
    }

    /// Tells the streams of all hosts about a change. If that fails they see it a moment later.
    fn announce(&self, subject: Subject, action: &str) {
        let correlation_id = self.request.correlation_id.clone();
        let event = Event { subject, action: action.to_owned(), correlation_id, count: 1 };
        if let Err(error) = self.state.redis.publish(&event) {
            tracing::warn!(error = error.reason, "cannot publish an event");
        }
    }

    fn audit_entry(&self, outcome: &Result<Response>) -> Value {
        let status = outcome.as_ref().map_or_else(|error| error.status, Response::status);
        let (caller, request) = (&self.viewer.caller, self.request);
        json!({
            "action": self.route.name, "actor": caller.principal.name(), "token_id": caller.token_id,
            "method": request.method().as_str(), "path": request.path_for_logs(),
            "status": status.as_u16(), "details": self.details.take(), "address": request.address,
            "correlation_id": request.correlation_id,
        })
    }
}

pub(crate) fn handle(
    state: &AppState,
    request: &Request,
    caller: Caller,
    body: &[u8],
) -> Result<Response> {
    let (route, parameters) = ROUTES.find(request.method(), request.path())?;
    let viewer = state.viewer(caller, request);
    let call =
        Call { viewer, state, request, route, parameters, body, details: RefCell::default() };
    if request.changes_nothing() {
        return route.serve(&call);
    }
    let mut audit = audit::log(&state.state_dir).map_err(ApiError::fault)?;
    let outcome = route.serve(&call);
    let entry = call.audit_entry(&outcome);
    if let Err(error) = audit.record(&entry) {
        tracing::error!(%error, entry.json = %entry, "cannot write the audit log");
    }
    outcome
}
