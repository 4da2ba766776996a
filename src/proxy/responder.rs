//! The responses that the proxy makes itself, and the headers that every response carries.

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::body::Content;
use super::fallback::FallbackImage;
use super::proxy_status;
use super::proxy_status::ProxyStatus;
use crate::headers::{FileName, media_type};
use crate::refusal::Refusal;

/// The `Retry-After` of a 503.
const RETRY_AFTER_SECONDS: u16 = 1;
/// The limit on the size of the headers that come from the origin, on HTTP/2 and HTTP/3. A connection
/// there can hold those of hundreds of streams, in its queue and in its compression table.
const MAX_HEADERS_SIZE: usize = 8 << 10;
/// The bytes that each header counts for besides its value.
const HEADER_OVERHEAD: usize = 128;
const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// The security headers of every response, besides its policy.
static DEFAULTS: [(HeaderName, &str); 2] = [
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::X_XSS_PROTECTION, "1; mode=block"),
];

/// A `Content-Security-Policy` that keeps a file which is opened in a tab of its own from running
/// scripts or loading anything, with what one type needs beyond that.
macro_rules! policy {
    ($($extra:literal)?) => {
        const {
            HeaderValue::from_static(concat!(
                "default-src 'none'; img-src data:; style-src 'unsafe-inline'",
                $("; ", $extra)?
            ))
        }
    };
}

/// The maker of error responses, which also adds the default headers to every response.
pub(crate) struct Responder {
    default_headers: HeaderMap,
    /// The policy of `-H`, which replaces ours except on a document.
    added_policy: Option<HeaderValue>,
    /// The same for `Content-Disposition`.
    added_disposition: Option<HeaderValue>,
    too_large_redirect: Option<HeaderValue>,
    fallback_image: Option<FallbackImage>,
    explanations: Option<ProxyStatus>,
}

impl Responder {
    /// Of two added headers with one name, the later wins.
    pub(crate) fn new(
        server: HeaderValue,
        added: impl IntoIterator<Item = (HeaderName, HeaderValue)>,
        too_large_redirect: Option<HeaderValue>,
        fallback_image: Option<FallbackImage>,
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
            added_policy: default_headers.remove(header::CONTENT_SECURITY_POLICY),
            added_disposition: default_headers.remove(header::CONTENT_DISPOSITION),
            default_headers,
            too_large_redirect,
            fallback_image,
            explanations,
        }
    }

    pub(super) fn refuse(&self, refusal: &Refusal) -> Response<Content> {
        let (status, text) = refusal.status_and_text();
        let error = || match &self.fallback_image {
            Some(image) if refusal.follows_signature() => {
                let mut response = fixed(status, image.content_type, image.content.clone());
                if media_type::is_document(image.content_type.as_bytes()) {
                    self.describe_file(&FileName::of("/"), response.headers_mut());
                }
                response
            }
            _ => fixed(status, "text/plain; charset=utf-8", text.into()),
        };
        let response = match (refusal, &self.too_large_redirect) {
            (Refusal::TooLarge(_), Some(location)) => {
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

    /// Adds what depends on the type of a file: its name, and its policy.
    ///
    /// A document that is opened in a tab of its own could reach its maker, and some ways, such as
    /// `preconnect`, obey no policy. So it is a download there, whatever `-H` says.
    pub(super) fn describe_file(&self, name: &FileName, headers: &mut HeaderMap) {
        let Some(essence) = headers.get(header::CONTENT_TYPE).map(media_type::essence) else {
            return;
        };
        let is_document = media_type::is_document(essence);
        let disposition = if is_document || self.added_disposition.is_none() {
            name.disposition(essence)
        } else {
            None
        };
        let policy = if is_document {
            Some(policy!("font-src data:; form-action 'none'; sandbox"))
        } else if self.added_policy.is_some() || essence.starts_with(b"image/") {
            None
        } else {
            Some(policy!("media-src 'self'"))
        };
        if let Some(disposition) = disposition {
            headers.insert(header::CONTENT_DISPOSITION, disposition);
        }
        if let Some(policy) = policy {
            headers.insert(header::CONTENT_SECURITY_POLICY, policy);
        }
    }

    pub(super) fn finish(
        &self,
        method: &Method,
        mut response: Response<Content>,
    ) -> Response<Content> {
        let is_not_modified = response.status() == StatusCode::NOT_MODIFIED;
        let is_error = !response.status().is_success() && !is_not_modified;
        let headers = response.headers_mut();
        for (name, value) in &self.default_headers {
            headers.append(name, value.clone());
        }
        // A 304 has no type, and these would replace the ones that fit the stored file.
        if !is_not_modified {
            headers
                .entry(header::CONTENT_SECURITY_POLICY)
                .or_insert(self.added_policy.clone().unwrap_or(policy!()));
            if let Some(added) = &self.added_disposition {
                headers
                    .entry(header::CONTENT_DISPOSITION)
                    .or_insert(added.clone());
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

/// Readies headers for HTTP/2 or HTTP/3. It copies the values, each of which would otherwise keep the
/// origin's read buffer alive.
pub(super) fn detach(headers: &mut HeaderMap) -> Result<(), Refusal> {
    let sizes = headers.values().map(|value| value.len() + HEADER_OVERHEAD);
    if sizes.sum::<usize>() > MAX_HEADERS_SIZE {
        return Err(Refusal::Protocol(
            "the headers to pass on are over 8 KiB".into(),
        ));
    }
    for value in headers.values_mut() {
        if let Ok(copy) = HeaderValue::from_bytes(value.as_bytes()) {
            *value = copy;
        }
    }
    Ok(())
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
