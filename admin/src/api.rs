//! The API under `/api/v1`.

mod events;
mod job;
mod jobs;
mod listing;
mod openapi;
mod queues;
mod route;
mod tokens;
mod workers;

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use cluster_access::Journal;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

pub(crate) use self::openapi::description;
pub(crate) use self::route::Registry;
use self::route::Route;
use crate::auth::Caller;
use crate::http::{Refusal, Request, Response, Result};
use crate::live::{Event, Subject};
use crate::node::Node;
use crate::viewer::Viewer;

const PREFIX: &str = "/api/v1";

impl Registry {
    pub(crate) fn complete() -> Self {
        let parts = [
            queues::routes,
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
    node: &'a Arc<Node>,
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
        if let Err(refusal) = event.publish(self.node) {
            tracing::warn!(error = refusal.reason, "cannot publish an event");
        }
    }

    fn audit_entry(&self, outcome: &Result<Response>) -> Value {
        let status = outcome.as_ref().map_or_else(|refusal| refusal.status, Response::status);
        let (caller, request) = (&self.viewer.caller, self.request);
        json!({
            "action": self.route.name, "actor": caller.owner.name(), "token_id": caller.token_id,
            "method": request.method().as_str(), "path": request.path_for_logs(),
            "status": status.as_u16(), "details": self.details.take(), "address": request.address,
            "correlation_id": request.correlation_id,
        })
    }
}

pub(crate) fn handle(
    node: &Arc<Node>,
    request: &Request,
    caller: Caller,
    body: &[u8],
) -> Result<Response> {
    let (route, parameters) = node.routes.find(request.method(), request.path())?;
    let viewer = Viewer::new(node, caller, request);
    let call = Call { viewer, node, request, route, parameters, body, details: RefCell::default() };
    if request.changes_nothing() {
        return route.serve(&call);
    }
    let mut audit = Journal::audit(node.state_dir.path()).map_err(Refusal::fault)?;
    let outcome = route.serve(&call);
    let entry = call.audit_entry(&outcome);
    if let Err(error) = audit.record(&entry) {
        tracing::error!(%error, entry.json = %entry, "cannot write the audit log");
    }
    outcome
}
