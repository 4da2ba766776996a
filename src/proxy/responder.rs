//! The responses that the proxy makes itself, and the headers that every response carries.

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::body::Content;
use super::proxy_status;
use super::proxy_status::ProxyStatus;
use crate::refusal::Refusal;

/// The `Retry-After` of a 503.
const RETRY_AFTER_SECONDS: u16 = 1;
const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// The security headers of every response. They keep an SVG that is opened directly from running
/// scripts or loading anything.
static DEFAULTS: [(HeaderName, &str); 3] = [
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::X_XSS_PROTECTION, "1; mode=block"),
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'",
    ),
];

/// The maker of error responses, which also adds the default headers to every response.
pub(crate) struct Responder {
    default_headers: HeaderMap,
    too_large_redirect: Option<HeaderValue>,
    explanations: Option<ProxyStatus>,
}

impl Responder {
    /// Of two added headers with one name, the later wins.
    pub(crate) fn new(
        server: HeaderValue,
        added: impl IntoIterator<Item = (HeaderName, HeaderValue)>,
        too_large_redirect: Option<HeaderValue>,
        explanations: Option<ProxyStatus>,
    ) -> Self {
        let defaults = DEFAULTS
            .iter()
            .map(|(name, value)| (name.clone(), HeaderValue::from_static(value)));
        let mut default_headers = HeaderMap::new();
        for (name, value) in defaults.chain([(header::SERVER, server)]).chain(added) {
            default_headers.insert(name, value);
        }
        Self {
            default_headers,
            too_large_redirect,
            explanations,
        }
    }

    pub(super) fn refuse(&self, refusal: &Refusal) -> Response<Content> {
        let (status, text) = refusal.status_and_text();
        let error = || fixed(status, "text/plain; charset=utf-8", text.into());
        let response = match (refusal, &self.too_large_redirect) {
            (Refusal::TooLarge, Some(location)) => {
                with_header(empty(StatusCode::FOUND), header::LOCATION, location.clone())
            }
            (Refusal::RobotChallenge(page), _) => with_header(
                fixed(status, "text/html; charset=utf-8", page.html.clone().into()),
                header::CONTENT_SECURITY_POLICY,
                page.policy.clone(),
            ),
            _ if status == StatusCode::SERVICE_UNAVAILABLE => {
                with_header(error(), header::RETRY_AFTER, RETRY_AFTER_SECONDS.into())
            }
            (Refusal::Method, _) => with_header(
                error(),
                header::ALLOW,
                HeaderValue::from_static("GET, HEAD"),
            ),
            _ => error(),
        };
        match self
            .explanations
            .as_ref()
            .and_then(|status| status.explain(refusal))
        {
            Some(explanation) => with_header(response, proxy_status::NAME, explanation),
            None => response,
        }
    }

    pub(super) fn finish(
        &self,
        method: &Method,
        mut response: Response<Content>,
    ) -> Response<Content> {
        let is_error =
            !response.status().is_success() && response.status() != StatusCode::NOT_MODIFIED;
        let headers = response.headers_mut();
        for (name, value) in &self.default_headers {
            // The challenge has a policy of its own, and a second one would stop its script.
            if !(is_error && name == header::CONTENT_SECURITY_POLICY && headers.contains_key(name))
            {
                headers.append(name, value.clone());
            }
        }
        if is_error {
            headers.insert(header::CACHE_CONTROL, NO_STORE);
        }
        if method == Method::HEAD {
            *response.body_mut() = Content::Empty;
        }
        response
    }
}

fn new(status: StatusCode, headers: HeaderMap, body: Content) -> Response<Content> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

pub(super) fn empty(status: StatusCode) -> Response<Content> {
    with_header(
        new(status, HeaderMap::new(), Content::Empty),
        header::CONTENT_LENGTH,
        0.into(),
    )
}

pub(super) fn fixed(
    status: StatusCode,
    content_type: &'static str,
    content: Bytes,
) -> Response<Content> {
    let headers = HeaderMap::from_iter([
        (header::CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (header::CONTENT_LENGTH, content.len().into()),
    ]);
    new(status, headers, Content::Fixed(content))
}

/// The response for `/robots.txt`. No cache may keep it, since it depends on the client's address.
pub(super) fn robots_txt(text: String) -> Response<Content> {
    let page = fixed(StatusCode::OK, "text/plain; charset=utf-8", text.into());
    let page = with_header(page, header::VARY, HeaderValue::from_static("User-Agent"));
    with_header(page, header::CACHE_CONTROL, NO_STORE)
}

fn with_header(
    mut response: Response<Content>,
    name: HeaderName,
    value: HeaderValue,
) -> Response<Content> {
    response.headers_mut().insert(name, value);
    response
}
