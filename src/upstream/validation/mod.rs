//! Judging an origin's response by its status, size and type.

mod body;
mod headers;
pub(crate) mod sniff;

use std::future::poll_fn;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, RANGE};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::client::OriginBody;
use crate::headers::{AllowedTypes, ContentRange};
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
}

impl Validation {
    /// The response as a client may have it. It reads from `body` only to recognise its type.
    pub(super) async fn validate(
        &self,
        mut parts: Parts,
        body: &mut OriginBody,
        from_client: &HeaderMap,
    ) -> Result<Response<Option<BodyStart>>, Refusal> {
        let (headers, start) = match parts.status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => {
                let (headers, start) = self
                    .validate_content(&mut parts, body, from_client.contains_key(RANGE))
                    .await?;
                (headers, Some(start))
            }
            StatusCode::NOT_MODIFIED => (headers::for_client(&parts.headers), None),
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
            other => return Err(Refusal::OriginStatus(other)),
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
        if length
            .zip(self.max_size)
            .is_some_and(|(length, max)| length > max)
        {
            return Err(Refusal::TooLarge);
        }

        let label = parts
            .headers
            .get(CONTENT_TYPE)
            .map(HeaderValue::as_bytes)
            .unwrap_or_default();
        let (content_type, start) = match self.allowed_types.permit(label) {
            Some(content_type) => (content_type, Bytes::new()),
            None if self.sniff && shows_its_first_bytes(parts) => {
                recognise(body).await?.ok_or_else(|| wrong_label(label))?
            }
            None => return Err(wrong_label(label)),
        };

        let mut headers = headers::for_client(&parts.headers);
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
}

fn shows_its_first_bytes(parts: &Parts) -> bool {
    let is_from_start = parts.status == StatusCode::OK
        || ContentRange::of(&parts.headers).is_some_and(|range| range.first == 0);
    is_from_start && !headers::is_compressed(&parts.headers)
}

/// The type that the body shows, and the bytes that were read to find it.
async fn recognise(body: &mut OriginBody) -> Result<Option<(HeaderValue, Bytes)>, Refusal> {
    let mut start = Bytes::new();
    while start.len() < sniff::WINDOW
        && let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx)).await?
    {
        start = if start.is_empty() {
            chunk
        } else {
            [start, chunk].concat().into()
        };
        if let Some(image_type) = sniff::image_type(&start) {
            return Ok(Some((HeaderValue::from_static(image_type), start)));
        }
    }
    Ok(None)
}

fn wrong_label(label: &[u8]) -> Refusal {
    match label.get(..MAX_LOGGED_TYPE_LENGTH).unwrap_or(label) {
        [] => Refusal::NoType,
        quoted => Refusal::BadType(String::from_utf8_lossy(quoted).into_owned()),
    }
}
