//! The responses that the proxy makes itself, and the headers that every response carries.

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::body::Content;
use super::fallback::FallbackImage;
use crate::headers::{FileName, media_type};
use crate::refusal::Refusal;

/// The `Retry-After` of a 503.
const RETRY_AFTER_SECONDS: u16 = 1;
/// The limit on the size of the headers that come from the origin, on HTTP/2 and HTTP/3. A connection
/// there can hold those of hundreds of streams, in its queue and in its compression table.
const MAX_HEADERS_SIZE: usize = 8 << 10;
/// The bytes that each header counts for besides its value.
const HEADER_OVERHEAD: usize = 128;
pub(super) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";
const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");
const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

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
pub(super) struct Responder {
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
    pub(super) fn new(
        server: HeaderValue,
        added: impl IntoIterator<Item = (HeaderName, HeaderValue)>,
        too_large_redirect: Option<HeaderValue>,
        fallback_image: Option<FallbackImage>,
        explanations: Option<ProxyStatus>,
    ) -> Self {
        let defaults = [
            (
                header::X_CONTENT_TYPE_OPTIONS,
                HeaderValue::from_static("nosniff"),
            ),
            (
                header::X_XSS_PROTECTION,
                HeaderValue::from_static("1; mode=block"),
            ),
            (header::SERVER, server),
        ];
        let mut default_headers = HeaderMap::new();
        for (name, value) in defaults.into_iter().chain(added) {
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
        let mut response = self.error_page(refusal);
        if response.status() == StatusCode::SERVICE_UNAVAILABLE {
            response
                .headers_mut()
                .insert(header::RETRY_AFTER, RETRY_AFTER_SECONDS.into());
        }
        if let Refusal::Method = refusal {
            response
                .headers_mut()
                .insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
        }
        if let Some(explanations) = &self.explanations
            && let Some(explanation) = explanations.explain(refusal)
        {
            response.headers_mut().insert(PROXY_STATUS, explanation);
        }
        response
    }

    fn error_page(&self, refusal: &Refusal) -> Response<Content> {
        let (status, text) = refusal.status_and_text();
        if let Refusal::TooLarge(_) = refusal
            && let Some(location) = &self.too_large_redirect
        {
            return with_header(empty(StatusCode::FOUND), header::LOCATION, location.clone());
        }
        if let Refusal::RobotChallenge(page) = refusal {
            let response = fixed(status, "text/html; charset=utf-8", page.html.clone().into());
            return with_header(
                response,
                header::CONTENT_SECURITY_POLICY,
                page.policy.clone(),
            );
        }
        if let Some(image) = &self.fallback_image
            && refusal.follows_signature()
        {
            let mut response = fixed(status, image.content_type, image.content.clone());
            if media_type::is_document(image.content_type.as_bytes()) {
                self.describe_file(&FileName::of("/"), response.headers_mut());
            }
            return response;
        }
        fixed(status, PLAIN_TEXT, text.into())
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

pub(super) fn empty(status: StatusCode) -> Response<Content> {
    let mut response = Response::new(Content::Empty);
    *response.status_mut() = status;
    with_header(response, header::CONTENT_LENGTH, 0.into())
}

pub(super) fn fixed(
    status: StatusCode,
    content_type: &'static str,
    content: Bytes,
) -> Response<Content> {
    let length = content.len();
    let mut response = Response::new(Content::Fixed(content));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::CONTENT_LENGTH, length.into());
    response
}

/// The response for `/robots.txt`. No cache may keep it, since it depends on the client's address.
pub(super) fn robots_txt(text: String) -> Response<Content> {
    let page = fixed(StatusCode::OK, PLAIN_TEXT, text.into());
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

/// The writer of `Proxy-Status` (RFC 9209), which tells a client why an image is broken.
pub(super) struct ProxyStatus {
    member: String,
}

impl ProxyStatus {
    pub(super) fn new(server_name: &HeaderValue) -> Self {
        Self {
            member: member_name(server_name),
        }
    }

    fn explain(&self, refusal: &Refusal) -> Option<HeaderValue> {
        let mut value = self.member.clone();
        if let Some(error) = refusal.proxy_error() {
            value.extend(["; error=", error]);
        }
        if let Refusal::OriginStatus { status, .. } = refusal {
            value.extend(["; received-status=", status.as_str()]);
        }
        value.extend(["; details=", &quoted(&refusal.public_cause())]);
        value.try_into().ok()
    }
}

/// The server's name as a member of a structured list (RFC 9651): a token, or else a string.
pub(super) fn member_name(server_name: &HeaderValue) -> String {
    let name = String::from_utf8_lossy(server_name.as_bytes());
    let is_token = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    if is_token {
        name.into_owned()
    } else {
        quoted(&name)
    }
}

fn quoted(text: &str) -> String {
    let printable = text.replace(|c| !matches!(c, ' '..='~'), "?");
    format!(
        "\"{}\"",
        printable.replace('\\', "\\\\").replace('"', "\\\"")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_name_stays_one_string() {
        let status = ProxyStatus::new(&HeaderValue::from_bytes("a\", b\\é".as_bytes()).unwrap());
        let wanted = r#""a\", b\\?"; error=http_request_error; details="no such route""#;
        assert_eq!(status.explain(&Refusal::NoRoute).unwrap(), wanted);
    }
}
