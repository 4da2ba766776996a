//! Downloading a list, whole and within its limits.

use std::fmt;
use std::time::Duration;

use http::header::{
    ACCEPT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::hops::{ListClient, next_chunk};
use crate::files::ReadError;
use crate::headers::{list, retry_after};
use crate::memory::{Charge, GrowingRules, Memory};
use crate::util::{BoxError, block_on, mapped};

/// The limit on a list, in bytes, packed or unpacked.
pub(super) const MAX_LIST_SIZE: u64 = 128 << 20;
/// The limit on a whole download.
const MAX_DOWNLOAD_TIME: Duration = Duration::from_mins(1);

/// A copy of a list.
pub(super) struct Download {
    /// As it was sent, and so perhaps gzipped.
    pub(super) body: Vec<u8>,
    /// The headers that ask whether it has changed.
    pub(super) conditions: HeaderMap,
    /// Whether the connection closed in the middle of a line, with no framing to show that as the end.
    pub(super) may_be_cut: bool,
    pub(super) charge: Charge,
}

/// A response that brings no list.
#[derive(Debug)]
pub(super) struct BadStatus {
    status: StatusCode,
    pub(super) retry_after: Option<Duration>,
}

impl fmt::Display for BadStatus {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the server answered {}", self.status.as_u16())
    }
}

impl std::error::Error for BadStatus {}

/// A new copy, or `None` if the server says that `old` still holds. It runs a runtime of its own.
pub(super) fn download(
    client: &ListClient,
    memory: &Memory,
    old: Option<&Download>,
) -> Result<Option<Download>, BoxError> {
    let outcome = block_on(async { timeout(MAX_DOWNLOAD_TIME, get(client, memory, old)).await })?;
    outcome.map_err(|_| format!("it takes over {MAX_DOWNLOAD_TIME:?}"))?
}

async fn get(
    client: &ListClient,
    memory: &Memory,
    old: Option<&Download>,
) -> Result<Option<Download>, BoxError> {
    let mut headers = old.map(|old| old.conditions.clone()).unwrap_or_default();
    let is_conditional = !headers.is_empty();
    headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    let response = client.get(&headers).await?;
    match response.status() {
        StatusCode::OK => Ok(Some(read(response, memory).await?)),
        StatusCode::NOT_MODIFIED if is_conditional => Ok(None),
        status => Err(Box::new(BadStatus {
            status,
            retry_after: retry_after(response.headers()),
        })),
    }
}

async fn read(response: Response<Incoming>, memory: &Memory) -> Result<Download, BoxError> {
    let (head, mut incoming) = response.into_parts();
    let mut conditions = HeaderMap::new();
    for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
        if let Some(value) = head.headers.get(validator) {
            // A copy, so that it keeps no read buffer alive.
            conditions.insert(condition, HeaderValue::from_bytes(value.as_bytes())?);
        }
    }
    // Any other body ends at close (RFC 9112, section 6.3).
    let last_coding = list::members(&head.headers, &TRANSFER_ENCODING).next_back();
    let is_chunked = last_coding.is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked"));
    let is_framed = is_chunked || incoming.size_hint().exact().is_some();
    let mut body = Vec::new();
    let mut growing = GrowingRules::new(memory);
    while (body.len() as u64).saturating_add(incoming.size_hint().lower()) <= MAX_LIST_SIZE {
        let Some(chunk) = next_chunk(&mut incoming).await? else {
            return Ok(Download {
                may_be_cut: !is_framed && !ends_whole(&body),
                charge: growing.finish(body.len())?,
                body,
                conditions,
            });
        };
        growing.grow_to(body.len() + chunk.len())?;
        mapped::reserve(&mut body, chunk.len());
        body.extend_from_slice(&chunk);
    }
    Err(ReadError::LargeDownload(MAX_LIST_SIZE).into())
}

/// Whether a body ends with a line, in UTF-8 or UTF-16, or is gzip, which shows a cut by itself.
fn ends_whole(body: &[u8]) -> bool {
    matches!(
        body,
        [] | [0x1f, 0x8b, ..] | [.., b'\n' | b'\r'] | [.., b'\n' | b'\r', 0]
    )
}
