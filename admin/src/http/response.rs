//! Answers, and refusals with their reasons.

use std::convert::Infallible;
use std::fmt::Display;
use std::pin::Pin;
use std::task::{Context, Poll};

use cluster_access::{GrantError, TokenError};
use hyper::StatusCode;
use hyper::body::{Bytes, Frame, SizeHint};
use hyper::header::{self, HeaderName, HeaderValue};
use serde::Serialize;
use tokio::sync::mpsc;

pub(crate) type Response = hyper::Response<Body>;
pub(crate) type Result<T, E = Refusal> = std::result::Result<T, E>;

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
    let location = HeaderValue::from_str(location).map_err(Refusal::fault)?;
    response.headers_mut().insert(header::LOCATION, location);
    Ok(response)
}

/// Why a request was not carried out, in words for its sender.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Refusal {
    pub(crate) status: StatusCode,
    pub(crate) reason: String,
    header: Option<Box<(HeaderName, String)>>,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, reason: impl Display) -> Self {
        Self { status, reason: reason.to_string(), header: None }
    }

    pub(crate) fn with(self, name: HeaderName, value: impl Display) -> Self {
        Self { header: Some(Box::new((name, value.to_string()))), ..self }
    }

    pub(crate) fn invalid(reason: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub(crate) fn unauthorized(reason: impl Display) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, reason).with(header::WWW_AUTHENTICATE, "Bearer")
    }

    pub(crate) fn forbidden(reason: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, reason)
    }

    pub(crate) fn not_found(reason: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, reason)
    }

    pub(crate) fn unavailable(reason: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }

    /// A failure of our own. Its cause goes to the log alone.
    pub(crate) fn fault(cause: impl Display) -> Self {
        tracing::error!(error = %cause, "a request failed");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the server failed; its log says why")
    }

    pub(crate) fn into_response(self) -> Response {
        let mut response = json(self.status, &serde_json::json!({ "error": self.reason }));
        if let Some((name, value)) = self.header.map(|header| *header)
            && let Ok(value) = HeaderValue::try_from(value)
        {
            response.headers_mut().insert(name, value);
        }
        response
    }
}

impl From<cluster_store::Error> for Refusal {
    fn from(error: cluster_store::Error) -> Self {
        match error {
            cluster_store::Error::Invalid(reason) => Self::invalid(reason),
            error => Self::unavailable(error),
        }
    }
}

impl From<TokenError> for Refusal {
    fn from(error: TokenError) -> Self {
        match error {
            TokenError::Invalid(reason) => Self::invalid(reason),
            TokenError::NotFound => Self::not_found(error),
            error => Self::fault(error),
        }
    }
}

impl From<GrantError> for Refusal {
    fn from(error: GrantError) -> Self {
        Self::invalid(error)
    }
}
