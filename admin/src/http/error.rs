//! Why a request failed, as JSON or as a page.

use std::fmt::Display;

use cluster_access::{GrantError, TokenError};
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};

use super::{Body, HTML, Request, Response, json, respond};

pub(crate) type Result<T, E = ApiError> = std::result::Result<T, E>;

/// Why a request was not carried out, in words for its sender.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ApiError {
    pub(crate) status: StatusCode,
    pub(crate) reason: String,
    header: Option<Box<(HeaderName, String)>>,
}

impl ApiError {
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

    pub(crate) fn too_many(reason: impl Display) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, reason)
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

impl From<cluster_store::Error> for ApiError {
    fn from(error: cluster_store::Error) -> Self {
        match error {
            cluster_store::Error::Invalid(reason) => Self::invalid(reason),
            error => Self::unavailable(error),
        }
    }
}

impl From<TokenError> for ApiError {
    fn from(error: TokenError) -> Self {
        match error {
            TokenError::Invalid(reason) => Self::invalid(reason),
            TokenError::NotFound => Self::not_found(error),
            error => Self::fault(error),
        }
    }
}

impl From<GrantError> for ApiError {
    fn from(error: GrantError) -> Self {
        Self::invalid(error)
    }
}

/// An error for a browser that was sent here, with a way back to the dashboard at `url`.
pub(crate) fn error_page(error: &ApiError, request: &Request, url: &str) -> Response {
    let reason = error.reason.replace('&', "&amp;").replace('<', "&lt;");
    let page = include_str!("../../web/refused.html").replace("{url}", url);
    let page = page.replace("{root}", &request.way_to_root());
    respond(error.status, HTML, Body::Whole(page.replace("{reason}", &reason).into()))
}
