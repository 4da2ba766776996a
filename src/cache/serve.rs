//! A client's response: an origin's as it is, or from an entry all of it, a range or a 304.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, IF_RANGE};
use http::{HeaderMap, Method, Response, StatusCode};

use super::collapsing::Waiter;
use super::store::{BodyEvent, BodyReader, Entry};
use crate::freshness::{self, Destination};
use crate::headers::{conditional, range};
use crate::refusal::Refusal;
use crate::target::Target;
use crate::upstream::{FetchRequest, Fetched, ValidatedBody};

/// The number of headers that the cache and the proxy may add, so that the map need not grow.
const EXTRA_HEADER_CAPACITY: usize = 8;

/// A response for a client, and the targets that redirects led through.
pub(crate) struct Served {
    pub(crate) response: Response<Option<Payload>>,
    pub(crate) redirects: Vec<Target>,
}

/// The body of a response, by where it comes from.
pub(crate) enum Payload {
    Origin(ValidatedBody),
    /// An entry's, which may still be filling. The waiter keeps its flight from being cancelled.
    Stored(BodyReader, #[expect(dead_code)] Option<Waiter>),
}

impl Served {
    /// A response that no cache of ours takes part in.
    pub(crate) fn relay(mut fetched: Fetched, settings: &freshness::Settings) -> Self {
        let (now, headers) = (SystemTime::now(), fetched.response.headers_mut());
        freshness::judge(
            &fetched.hops,
            settings,
            Destination::ClientAlone,
            now,
            headers,
        );
        Self::judged(fetched)
    }

    /// An origin's response that has its caching headers already.
    pub(super) fn judged(Fetched { response, hops, .. }: Fetched) -> Self {
        Self {
            response: response.map(|body| body.map(Payload::Origin)),
            redirects: hops.locations,
        }
    }

    /// A 304 in place of a 200, if a client's conditions that the origin has not seen call for one.
    pub(super) fn unless_unchanged(mut self, request: &HeaderMap) -> Self {
        let (conditions, response) = (conditions(request, &self.redirects), &mut self.response);
        if response.status() == StatusCode::OK
            && conditional::is_unchanged(&conditions, response.headers())
        {
            remove_body_headers(response.headers_mut());
            *response.status_mut() = StatusCode::NOT_MODIFIED;
            *response.body_mut() = None;
        }
        self
    }
}

impl Payload {
    /// The next chunk, and whether that is the last. With `max_size`, it keeps no more memory alive
    /// than that.
    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        max_size: Option<usize>,
    ) -> Poll<Result<(Option<Bytes>, bool), Refusal>> {
        let (chunk, is_finished) = match self {
            Self::Origin(body) => (ready!(body.poll_chunk(cx, max_size))?, body.is_finished()),
            Self::Stored(reader, _) => match ready!(reader.poll_event(cx, max_size))? {
                BodyEvent::Chunk(chunk) => (Some(chunk), reader.is_finished()),
                BodyEvent::End => (None, true),
                BodyEvent::Rest(body) => {
                    *self = Self::Origin(*body);
                    return self.poll_chunk(cx, max_size);
                }
            },
        };
        let is_last = is_finished || chunk.is_none();
        Poll::Ready(Ok((chunk, is_last)))
    }
}

pub(super) fn from_entry(entry: &Entry, request: FetchRequest, waiter: Option<Waiter>) -> Served {
    let mut headers = entry.headers.to_map(EXTRA_HEADER_CAPACITY);
    headers.insert(AGE, entry.age().as_secs().into());
    let conditions = conditions(request.headers, &entry.source.redirects);
    let length = entry.body.length();
    let read = |range: Range<usize>| {
        let reader = (!range.is_empty()).then(|| BodyReader::new(Arc::clone(&entry.body), range));
        reader.map(|reader| Payload::Stored(reader, waiter))
    };
    let (status, payload) = if conditional::is_unchanged(&conditions, &headers) {
        remove_body_headers(&mut headers);
        (StatusCode::NOT_MODIFIED, None)
    } else if let Some(length) = length
        && request.method == Method::GET
        && let Some(range) = range::requested(&conditions, &headers, length)
    {
        if range.is_empty() {
            headers.clear();
        }
        headers.insert(CONTENT_LENGTH, range.len().into());
        headers.extend(range::content_range(&range, length).map(|value| (CONTENT_RANGE, value)));
        match range.is_empty() {
            true => (StatusCode::RANGE_NOT_SATISFIABLE, None),
            false => (StatusCode::PARTIAL_CONTENT, read(range)),
        }
    } else {
        headers.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
        (StatusCode::OK, read(0..length.unwrap_or(usize::MAX)))
    };
    let mut response = Response::new(payload);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    let redirects = entry.source.redirects.clone();
    Served {
        response,
        redirects,
    }
}

/// A client's headers, with the conditions that can hold for a response that came by these redirects.
fn conditions<'a>(request: &'a HeaderMap, redirects: &[Target]) -> Cow<'a, HeaderMap> {
    let mut conditions = Cow::Borrowed(request);
    let may_have_dates = || conditional::is_conditional(request) || request.contains_key(IF_RANGE);
    if !redirects.is_empty() && may_have_dates() {
        conditional::remove_dates(conditions.to_mut());
    }
    conditions
}

/// Removes the headers that describe a body, for a 304.
fn remove_body_headers(headers: &mut HeaderMap) {
    for name in [CONTENT_TYPE, CONTENT_ENCODING, CONTENT_LENGTH] {
        headers.remove(name);
    }
}
