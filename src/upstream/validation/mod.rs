//! Judging an origin's response by its status, size and type.

mod body;
mod headers;
pub(crate) mod sniff;

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use tokio::time::timeout;
use tracing::{Level, enabled, trace};

use super::client::OriginBody;
use super::hops::Hop;
use super::settings::Settings;
use super::wanted::Extent;
use crate::headers::{ContentRange, media_type, retry_after};
use crate::refusal::Refusal;
pub(super) use body::BodyStart;
pub(crate) use body::ValidatedBody;
pub(crate) use headers::declared_length;

/// The limit on how much of a refused `Content-Type` is logged, in bytes.
const MAX_LOGGED_TYPE_LENGTH: usize = 100;

/// The limit on the wait for the text of a 404, which only `camod fetch` reads.
const MAX_WAIT_FOR_ERROR_TEXT: Duration = Duration::from_millis(500);

/// A response that a client may have, apart from its caching headers. A 304 or a 416 has no body.
pub(crate) type ValidatedResponse = Response<Option<ValidatedBody>>;

/// The checks on a final response: its status, framing, size and type.
pub(super) struct Validation<'a> {
    pub(super) settings: &'a Settings,
    pub(super) hop: &'a Hop,
    pub(super) extent: Extent<'a>,
}

impl Validation<'_> {
    /// The response as a client may have it. It is a 206, a 304 or a 416 only if that was asked for.
    /// It reads from `body` only to recognise its type.
    pub(super) async fn validate(
        &self,
        body: &mut OriginBody,
    ) -> Result<Response<Option<BodyStart>>, Refusal> {
        let status = self.hop.status;
        let from_origin = &self.hop.headers;
        let mut response = Response::new(None);
        *response.status_mut() = status;
        match (status.as_u16(), self.extent) {
            (200..=203 | 206, _) => {
                *response.headers_mut() = headers::for_client(from_origin);
                let start = self.validate_content(&mut response, body).await?;
                *response.body_mut() = Some(start);
            }
            (304, Extent::IfChanged { .. }) => {
                *response.headers_mut() = headers::for_client(from_origin);
            }
            (416, Extent::Part(..)) => {
                let headers = response.headers_mut();
                if let Some(range) = from_origin.get(CONTENT_RANGE) {
                    headers.insert(CONTENT_RANGE, range.clone());
                }
                headers.insert(CONTENT_LENGTH, 0.into());
            }
            _ => {
                if status == StatusCode::NOT_FOUND && enabled!(Level::TRACE) {
                    Box::pin(trace_loop(body)).await;
                }
                return Err(Refusal::OriginStatus {
                    status,
                    retry_after: retry_after::delay(from_origin),
                });
            }
        }
        Ok(response)
    }

    /// Checks the framing, the size and the type, and writes those into the response.
    async fn validate_content(
        &self,
        response: &mut Response<Option<BodyStart>>,
        body: &mut OriginBody,
    ) -> Result<BodyStart, Refusal> {
        let status = self.hop.status;
        let from_origin = &self.hop.headers;
        if headers::has_unknown_framing(from_origin) {
            return Err(Refusal::Protocol(
                "its transfer coding is not plain chunked".into(),
            ));
        }
        let is_partial = status == StatusCode::PARTIAL_CONTENT;
        let range = ContentRange::of(from_origin).filter(|_| is_partial);
        let length = headers::declared_length(from_origin).or(range.map(|range| range.length));
        let type_of_part = match (self.extent, range) {
            _ if !is_partial => None,
            (Extent::Part(_, known_type), Some(_)) => Some(known_type),
            (_, Some(range)) if range.is_whole_file() && length == Some(range.length) => None,
            _ => return Err(Refusal::origin_status(status)),
        };
        // A browser shows an image that came as a 201, 202 or 203, but none that came as a 206.
        if type_of_part.is_none() {
            *response.status_mut() = StatusCode::OK;
            response.headers_mut().remove(CONTENT_RANGE);
        }
        let label = media_type::label(from_origin);
        trace!(
            step = "label",
            "{}",
            label
                .as_ref()
                .map_or("no Content-Type".into(), |label| String::from_utf8_lossy(
                    label.as_bytes()
                ))
        );
        let permitted = label
            .as_ref()
            .and_then(|label| self.settings.allowed_types.permit(label));
        let max_size = self.hop.site.max_size;
        if let Some((length, max)) = length.zip(max_size)
            && length > max
        {
            trace!(
                step = "size",
                declared = length,
                "{length} bytes are declared, and the limit is {max}"
            );
            return Err(Refusal::TooLarge(permitted.filter(media_type::is_media)));
        }
        let is_unusual = matches!(status.as_u16(), 201..=203);
        if is_unusual && length == Some(0) {
            return Err(Refusal::origin_status(status));
        }

        let found = match permitted.or(type_of_part.cloned()) {
            Some(content_type) => Some((content_type, Bytes::new())),
            None if self.settings.sniff && !headers::is_compressed(from_origin) => {
                // The bytes are recognised as they are, so no client may decode them.
                response.headers_mut().remove(CONTENT_ENCODING);
                self.recognise(body).await?
            }
            None => None,
        };
        let (content_type, read) = match found {
            Some(found) => found,
            None if is_unusual => return Err(Refusal::origin_status(status)),
            None => return Err(wrong_label(label)),
        };

        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, content_type);
        if let Some(length) = length {
            headers.insert(CONTENT_LENGTH, length.into());
        }
        Ok(BodyStart {
            read,
            length,
            max_size,
        })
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
                let permitted = self
                    .settings
                    .allowed_types
                    .permit(&HeaderValue::from_static(found));
                return Ok(permitted.map(|content_type| (content_type, start)));
            }
        }
        Ok(None)
    }
}

/// Tells `camod fetch` if a 404 is that of a proxy which has taken our request for a loop.
async fn trace_loop(body: &mut OriginBody) {
    let text = timeout(MAX_WAIT_FOR_ERROR_TEXT, poll_fn(|cx| body.poll_chunk(cx))).await;
    if let Ok(Ok(Some(text))) = text
        && text.trim_ascii() == Refusal::Loop.status_and_text().1.trim().as_bytes()
    {
        trace!(
            step = "note",
            is_loop = true,
            "the origin is a proxy that takes this request for a loop"
        );
    }
}

fn wrong_label(label: Option<HeaderValue>) -> Refusal {
    label.map_or(Refusal::NoType, |label| {
        let label = label.as_bytes();
        let quoted = label.get(..MAX_LOGGED_TYPE_LENGTH).unwrap_or(label);
        Refusal::BadType(String::from_utf8_lossy(quoted).into_owned())
    })
}
