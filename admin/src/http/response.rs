//! Responses and their bodies.

use std::convert::Infallible;

use std::pin::Pin;
use std::task::{Context, Poll};

use hyper::StatusCode;
use hyper::body::{Bytes, Frame, SizeHint};
use hyper::header::{self, HeaderValue};
use serde::Serialize;
use tokio::sync::mpsc;

use super::{ApiError, Result};

pub(crate) const HTML: &str = "text/html; charset=utf-8";

pub(crate) type Response = hyper::Response<Body>;

pub(crate) enum Body {
    Whole(Bytes),
    Stream(mpsc::Receiver<Bytes>),
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let chunk = match self.get_mut() {
            Self::Whole(bytes) => {
                Poll::Ready(Some(std::mem::take(bytes)).filter(|it| !it.is_empty()))
            }
            Self::Stream(chunks) => chunks.poll_recv(context),
        };
        chunk.map(|chunk| chunk.map(Frame::data).map(Ok))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(_) => SizeHint::default(),
        }
    }
}

pub(crate) fn respond(status: StatusCode, content_type: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub(crate) fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let body = serde_json::to_vec(value).expect("answers have only strings as keys");
    respond(status, "application/json", Body::Whole(body.into()))
}

pub(crate) fn redirect(location: &str) -> Result<Response> {
    let mut response = respond(StatusCode::SEE_OTHER, "text/plain", Body::Whole(Bytes::new()));
    let location = HeaderValue::from_str(location).map_err(ApiError::fault)?;
    response.headers_mut().insert(header::LOCATION, location);
    Ok(response)
}
