//! The route of the event stream.

use cluster_access::Permission::ReadQueue;
use hyper::StatusCode;
use hyper::header::HeaderValue;
use schemars::SchemaGenerator;

use super::Call;
use super::queues::Selection;
use super::route::{IntoResponse, On, Route, Shape};
use crate::http::{Body, Response, Result, respond};
use crate::live;

const MEDIA_TYPE: &str = "text/event-stream";

pub(super) fn routes() -> Vec<Route> {
    vec![Route::new(
        "GET /events",
        "Follow changes, as server-sent events",
        (ReadQueue, On::EachQueue),
        follow_events,
    )]
}

struct Events(Body);

impl IntoResponse for Events {
    fn into_response(self) -> Response {
        let mut response = respond(StatusCode::OK, MEDIA_TYPE, self.0);
        // Without it, nginx holds events back until its buffer is full.
        response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
        response
    }

    fn describe(generator: &mut SchemaGenerator) -> Shape {
        Shape { media_type: MEDIA_TYPE, ..Shape::json::<String>(&[StatusCode::OK], generator) }
    }
}

fn follow_events(call: &Call<'_>, selection: Selection) -> Result<Events> {
    let viewer = call.state.viewer(call.viewer.caller.clone(), call.request);
    live::open_stream(&call.state.broadcaster, &call.state.handlers, viewer, selection.parse()?)
        .map(Events)
}
