//! Judging an origin's response by its status, size and type.

mod body;
mod headers;
pub(crate) mod sniff;

use std::future::poll_fn;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use tracing::trace;

use super::client::OriginBody;
use crate::headers::{AllowedTypes, ContentRange, Lifetime, media_type, retry_after};
use crate::refusal::Refusal;
pub(super) use body::BodyStart;
pub(crate) use body::ValidatedBody;

/// The limit on how much of a refused `Content-Type` is logged, in bytes.
const MAX_LOGGED_TYPE_LENGTH: usize = 100;

/// A response that a client may have. A 304 or a 416 has no body.
pub(crate) type ValidatedResponse = Response<Option<ValidatedBody>>;

/// The checks on a final response: its status, framing, size and type.
pub(crate) struct Validation {
    pub(crate) allowed_types: AllowedTypes,
    pub(crate) sniff: bool,
    /// In bytes.
    pub(crate) max_size: Option<u64>,
    /// Whether origins get `X-Forwarded-For`, and so can vary by it.
    pub(crate) forwards_address: bool,
}

impl Validation {
    /// The response as a client may have it. It reads from `body` only to recognise its type.
    pub(super) async fn validate(
        &self,
        mut parts: Parts,
        body: &mut OriginBody,
        range_was_asked: bool,
    ) -> Result<Response<Option<BodyStart>>, Refusal> {
        let (headers, start) = match parts.status {
            status if matches!(status.as_u16(), 200 | 206) || is_unusual_success(status) => {
                let (headers, start) = self
                    .validate_content(&mut parts, body, range_was_asked)
                    .await?;
                (headers, Some(start))
            }
            StatusCode::NOT_MODIFIED => (
                headers::for_client(&parts.headers, self.forwards_address),
                None,
            ),
            StatusCode::RANGE_NOT_SATISFIABLE => {
                let range = parts
                    .headers
                    .remove(CONTENT_RANGE)
                    .map(|range| (CONTENT_RANGE, range));
                (
                    range
                        .into_iter()
                        .chain([(CONTENT_LENGTH, 0.into())])
                        .collect(),
                    None,
                )
            }
            status => {
                return Err(Refusal::OriginStatus {
                    status,
                    retry_after: retry_after::delay(&parts.headers),
                });
            }
        };
        let mut validated = Response::new(start);
        *validated.status_mut() = parts.status;
        *validated.headers_mut() = headers;
        *validated.extensions_mut() = parts.extensions;
        Ok(validated)
    }

    async fn validate_content(
        &self,
        parts: &mut Parts,
        body: &mut OriginBody,
        range_was_asked: bool,
    ) -> Result<(HeaderMap, BodyStart), Refusal> {
        if headers::has_unknown_framing(&parts.headers) {
            return Err(Refusal::Protocol(
                "its transfer coding is not plain chunked".into(),
            ));
        }
        let range = ContentRange::of(&parts.headers)
            .filter(|_| parts.status == StatusCode::PARTIAL_CONTENT);
        let length = headers::declared_length(&parts.headers).or(range.map(|range| range.length));
        // A browser shows no image that came as a 206 it did not ask for.
        if !range_was_asked
            && range.is_some_and(|range| range.is_whole_file() && length == Some(range.length))
        {
            parts.status = StatusCode::OK;
            parts.headers.remove(CONTENT_RANGE);
        }
        let label = media_type::label(&parts.headers);
        trace!(
            step = "label",
            "{}",
            label
                .as_ref()
                .map_or("no Content-Type".into(), |label| String::from_utf8_lossy(
                    label.as_bytes()
                ))
        );
        if let Some((length, max)) = length.zip(self.max_size)
            && length > max
        {
            trace!(
                step = "size",
                declared = length,
                "{length} bytes are declared, and the limit is {max}"
            );
            return Err(Refusal::TooLarge);
        }
        if is_unusual_success(parts.status) {
            serve_as_ok(parts, length)?;
        }

        let permitted = label
            .as_ref()
            .and_then(|label| self.allowed_types.permit(label));
        let (content_type, start) = match permitted {
            Some(content_type) => (content_type, Bytes::new()),
            None if self.sniff && shows_its_first_bytes(parts) => self
                .recognise(body)
                .await?
                .ok_or_else(|| wrong_label(label))?,
            None => return Err(wrong_label(label)),
        };

        let mut headers = headers::for_client(&parts.headers, self.forwards_address);
        headers.insert(CONTENT_TYPE, content_type);
        if let Some(length) = length {
            headers.insert(CONTENT_LENGTH, length.into());
        }
        Ok((
            headers,
            BodyStart {
                read: start,
                length,
                max_size: self.max_size,
            },
        ))
    }

    /// The allowed type that the body shows, and the bytes that were read to find it.
    async fn recognise(
        &self,
        body: &mut OriginBody,
    ) -> Result<Option<(HeaderValue, Bytes)>, Refusal> {
        let mut start = Bytes::new();
        while sniff::needs_more(&start)
            && let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx)).await?
        {
            start = if start.is_empty() {
                chunk
            } else {
                [start, chunk].concat().into()
            };
            if let Some(found) = sniff::media_type(&start) {
                trace!(
                    step = "sniff",
                    recognised = found,
                    "the first bytes are those of {found}"
                );
                let permitted = self.allowed_types.permit(&HeaderValue::from_static(found));
                return Ok(permitted.map(|content_type| (content_type, start)));
            }
        }
        Ok(None)
    }
}

/// Whether a status is served as 200 if an image comes with it, as a browser would show that.
pub(super) fn is_unusual_success(status: StatusCode) -> bool {
    matches!(status.as_u16(), 201..=203)
}

/// Whether a response is a range that starts too late, or ends too soon, to show its file's type.
pub(super) fn hides_its_type(parts: &Parts) -> bool {
    let is_too_little = |range: ContentRange| {
        range.first > 0 || range.length < sniff::MAX_WINDOW as u64 && !range.is_whole_file()
    };
    parts.status == StatusCode::PARTIAL_CONTENT
        && ContentRange::of(&parts.headers).is_none_or(is_too_little)
}

fn serve_as_ok(parts: &mut Parts, length: Option<u64>) -> Result<(), Refusal> {
    if length == Some(0) {
        return Err(Refusal::origin_status(parts.status));
    }
    // Caches guess a lifetime for a 200, but not for these. A 202 is often a placeholder.
    if matches!(parts.status, StatusCode::CREATED | StatusCode::ACCEPTED)
        && Lifetime::of(parts.status, &parts.headers, SystemTime::now())
            .shared
            .is_none()
    {
        parts
            .headers
            .append(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    }
    parts.status = StatusCode::OK;
    Ok(())
}

fn shows_its_first_bytes(parts: &Parts) -> bool {
    let is_from_start = parts.status == StatusCode::OK
        || ContentRange::of(&parts.headers).is_some_and(|range| range.first == 0);
    is_from_start && !headers::is_compressed(&parts.headers)
}

fn wrong_label(label: Option<HeaderValue>) -> Refusal {
    label.map_or(Refusal::NoType, |label| {
        let label = label.as_bytes();
        let quoted = label.get(..MAX_LOGGED_TYPE_LENGTH).unwrap_or(label);
        Refusal::BadType(String::from_utf8_lossy(quoted).into_owned())
    })
}
