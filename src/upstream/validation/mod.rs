//! Judging an origin's response by its status, size and type, and holding its body to that.

pub(crate) mod sniff;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG,
    LAST_MODIFIED, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use tokio::time::timeout;
use tracing::{Level, enabled, trace};

use super::body::OriginBody;
use super::fetcher::{Hop, Settings};
use super::limiter::{ChunkLimit, Permit};
use super::wanted::Extent;
use crate::headers::{ContentRange, list, media_type, retry_after};
use crate::refusal::Refusal;
use crate::telemetry::FailureLog;

/// The origin's headers that are passed on to the client. `Content-Type` and `Content-Length` are
/// parsed and written anew instead, and `freshness` adds the caching headers.
static PASSED_ON: [HeaderName; 5] = [
    ACCEPT_RANGES,
    CONTENT_ENCODING,
    CONTENT_RANGE,
    ETAG,
    LAST_MODIFIED,
];
/// The capacity for those and for the proxy's own headers, so that the map need not grow.
const USUAL_HEADER_COUNT: usize = 12;
/// The content codings in IANA's registry, apart from `identity`.
const CODINGS: &str =
    "aes128gcm br compress dcb dcz deflate exi gzip pack200-gzip x-compress x-gzip zstd";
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

/// What validation has learnt of a body.
pub(super) struct BodyStart {
    /// What has been read from the origin already, as when the type had to be recognised.
    pub(super) read: Bytes,
    pub(super) length: Option<u64>,
    max_size: Option<u64>,
}

/// The body of a validated response. It fails if it breaks its declared length or its site's limit.
pub(crate) struct ValidatedBody {
    length: Option<u64>,
    max_size: Option<u64>,
    /// Its slot holds the bytes.
    permit: Permit,
    relayed: u64,
    ends_at_close: bool,
    is_read_to_end: bool,
    /// Where a failure is told, and the host that it names.
    failure_log: Option<(Arc<FailureLog>, Box<str>)>,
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
                *response.headers_mut() = for_client(from_origin);
                let start = self.validate_content(&mut response, body).await?;
                *response.body_mut() = Some(start);
            }
            (304, Extent::IfChanged { .. }) => {
                *response.headers_mut() = for_client(from_origin);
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
                    retry_after: retry_after(from_origin),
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
        if has_unknown_framing(from_origin) {
            let problem = "its transfer coding is not plain chunked";
            return Err(Refusal::Protocol(problem.into()));
        }
        let mut length = declared_length(from_origin);
        let mut type_of_part = None;
        if status == StatusCode::PARTIAL_CONTENT {
            let range = ContentRange::of(from_origin).ok_or(Refusal::origin_status(status))?;
            length = length.or(Some(range.length));
            if let Extent::Part(_, known_type) = self.extent {
                type_of_part = Some(known_type);
            } else if !range.is_whole_file() || length != Some(range.length) {
                return Err(Refusal::origin_status(status));
            }
        }
        // A browser shows an image that came as a 201, 202 or 203, but none that came as a 206.
        if type_of_part.is_none() {
            *response.status_mut() = StatusCode::OK;
            response.headers_mut().remove(CONTENT_RANGE);
        }
        let label = media_type::label(from_origin);
        trace_label(label.as_ref());
        let allowed_types = &self.settings.allowed_types;
        let permitted = label.as_ref().and_then(|label| allowed_types.permit(label));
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
            None if self.settings.sniff && !is_compressed(from_origin) => {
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
                let found = HeaderValue::from_static(found);
                let permitted = self.settings.allowed_types.permit(&found);
                return Ok(permitted.map(|content_type| (content_type, start)));
            }
        }
        Ok(None)
    }
}

impl ValidatedBody {
    pub(super) fn new(
        start: BodyStart,
        rest: OriginBody,
        permit: Permit,
        failure_log: Option<(Arc<FailureLog>, Box<str>)>,
    ) -> Self {
        let ends_at_close = rest.ends_at_close;
        let is_read_to_end = rest.is_finished() && start.read.is_empty();
        permit.hold(start.read, rest);
        Self {
            length: start.length,
            max_size: start.max_size,
            permit,
            relayed: 0,
            ends_at_close,
            is_read_to_end,
            failure_log,
        }
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let chunk = ready!(self.poll_valid_chunk(cx, limit));
        if let Err(refusal) = &chunk
            && let Some((log, host)) = self.failure_log.take()
        {
            log.note(&host, refusal);
        }
        Poll::Ready(chunk)
    }

    fn poll_valid_chunk(
        &mut self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let (chunk, is_read_to_end) = ready!(self.permit.poll_chunk(cx, limit))?;
        self.is_read_to_end = is_read_to_end;
        if let Some(chunk) = &chunk {
            self.relayed += chunk.len() as u64;
        }
        if let Some(length) = self.length
            && (self.relayed > length || (chunk.is_none() && self.relayed < length))
        {
            let problem = "the body does not have its declared length";
            return Poll::Ready(Err(Refusal::Protocol(problem.into())));
        }
        if self.max_size.is_some_and(|max| self.relayed > max) {
            return Poll::Ready(Err(Refusal::TooLarge(None)));
        }
        Poll::Ready(Ok(chunk))
    }

    /// Puts back the chunk that was taken last, so that it is taken again.
    pub(crate) fn putting_back(mut self, chunk: Bytes) -> Self {
        self.relayed -= chunk.len() as u64;
        self.is_read_to_end = false;
        self.permit.put_back(chunk);
        self
    }

    /// Gives up a body that nobody wants.
    pub(crate) fn discard(self) {
        self.permit.discard();
    }

    /// The number of bytes that have been taken.
    pub(crate) fn position(&self) -> u64 {
        self.relayed
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.length
    }

    /// Whether a body that is cut short would end in an error.
    pub(crate) fn detects_truncation(&self) -> bool {
        self.length.is_some() || !self.ends_at_close
    }

    pub(crate) fn has_reached_its_length(&self) -> bool {
        self.length == Some(self.relayed)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.has_reached_its_length() && self.is_read_to_end
    }
}

fn for_client(from_origin: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(USUAL_HEADER_COUNT);
    list::copy_end_to_end(PASSED_ON.iter(), from_origin, &mut headers);
    headers
}

pub(crate) fn declared_length(headers: &HeaderMap) -> Option<u64> {
    // Chunks overrule a length (RFC 9112, section 6.3).
    if headers.contains_key(TRANSFER_ENCODING) {
        return None;
    }
    // hyper has refused a list whose members differ.
    let list = headers.get(CONTENT_LENGTH)?.to_str().ok()?;
    list.split(',').next()?.trim().parse().ok()
}

/// Whether `Content-Encoding` names a coding. Browsers ignore any other word, such as `UTF-8`.
fn is_compressed(headers: &HeaderMap) -> bool {
    let is_named = |coding| list::has(headers, &CONTENT_ENCODING, coding);
    CODINGS.split(' ').any(is_named)
}

/// Whether there is a transfer coding other than one `chunked`. hyper decodes only that, and would
/// pass any other on as if it were content.
fn has_unknown_framing(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    match (codings.next(), codings.next()) {
        (None, _) => false,
        (Some(only), None) => !only.as_bytes().eq_ignore_ascii_case(b"chunked"),
        (Some(_), Some(_)) => true,
    }
}

fn trace_label(label: Option<&HeaderValue>) {
    let label = label.map_or(&b"no Content-Type"[..], HeaderValue::as_bytes);
    trace!(step = "label", "{}", String::from_utf8_lossy(label));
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
    let Some(label) = label else {
        return Refusal::NoType;
    };
    let label = label.as_bytes();
    let quoted = label.get(..MAX_LOGGED_TYPE_LENGTH).unwrap_or(label);
    Refusal::BadType(String::from_utf8_lossy(quoted).into_owned())
}
