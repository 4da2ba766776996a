//! The answers that the proxy makes itself, and the headers that every answer carries.

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::Body;
use crate::refusal::Refusal;

const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// These keep an SVG that is opened directly from running scripts or loading anything.
static DEFAULTS: [(HeaderName, &str); 3] = [
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::X_XSS_PROTECTION, "1; mode=block"),
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'",
    ),
];

pub(crate) struct Replies {
    on_every_answer: HeaderMap,
    too_large_redirect: Option<HeaderValue>,
}

impl Replies {
    /// Of two added headers with one name, the later wins.
    pub(crate) fn new(
        server: HeaderValue,
        added: impl IntoIterator<Item = (HeaderName, HeaderValue)>,
        too_large_redirect: Option<HeaderValue>,
    ) -> Self {
        let defaults = DEFAULTS
            .iter()
            .map(|(name, value)| (name.clone(), HeaderValue::from_static(value)));
        let mut on_every_answer = HeaderMap::new();
        for (name, value) in defaults.chain([(header::SERVER, server)]).chain(added) {
            on_every_answer.insert(name, value);
        }
        Self {
            on_every_answer,
            too_large_redirect,
        }
    }

    pub(super) fn refuse(&self, refusal: &Refusal) -> Response<Body> {
        if let (Refusal::TooLarge, Some(location)) = (refusal, &self.too_large_redirect) {
            return with_header(empty(StatusCode::FOUND), header::LOCATION, location.clone());
        }
        let (status, text) = refusal.answer();
        let response = fixed(status, "text/plain; charset=utf-8", text.into());
        match refusal {
            Refusal::Method => with_header(
                response,
                header::ALLOW,
                HeaderValue::from_static("GET, HEAD"),
            ),
            _ => response,
        }
    }

    pub(super) fn finish(&self, method: &Method, mut response: Response<Body>) -> Response<Body> {
        let is_error =
            !response.status().is_success() && response.status() != StatusCode::NOT_MODIFIED;
        let headers = response.headers_mut();
        for (name, value) in &self.on_every_answer {
            headers.append(name, value.clone());
        }
        if is_error {
            headers.insert(header::CACHE_CONTROL, NO_STORE);
        }
        if method == Method::HEAD {
            *response.body_mut() = Body::Empty;
        }
        response
    }
}

pub(super) fn new(status: StatusCode, headers: HeaderMap, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

pub(super) fn empty(status: StatusCode) -> Response<Body> {
    with_header(
        new(status, HeaderMap::new(), Body::Empty),
        header::CONTENT_LENGTH,
        0.into(),
    )
}

pub(super) fn fixed(
    status: StatusCode,
    content_type: &'static str,
    content: Bytes,
) -> Response<Body> {
    let headers = HeaderMap::from_iter([
        (header::CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (header::CONTENT_LENGTH, content.len().into()),
    ]);
    new(status, headers, Body::Fixed(content))
}

pub(super) fn unsatisfiable_range(content_range: Option<&HeaderValue>) -> Response<Body> {
    let response = empty(StatusCode::RANGE_NOT_SATISFIABLE);
    match content_range {
        Some(range) => with_header(response, header::CONTENT_RANGE, range.clone()),
        None => response,
    }
}

fn with_header(
    mut response: Response<Body>,
    name: HeaderName,
    value: HeaderValue,
) -> Response<Body> {
    response.headers_mut().insert(name, value);
    response
}
