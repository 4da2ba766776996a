//! A client's response from an entry: all of it, a range, or a 304.

use std::borrow::Cow;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::{self, AGE, CONTENT_LENGTH, CONTENT_RANGE};
use http::{Method, Response, StatusCode};

use super::collapsing::Waiter;
use super::store::{BodyEvent, BodyReader, Entry};
use crate::headers::{conditional, range};
use crate::refusal::Refusal;
use crate::upstream::{FetchRequest, Redirects, ValidatedBody};

/// The number of headers that the cache and the proxy may add, so that the map need not grow.
const SPARE_HEADER_CAPACITY: usize = 8;

/// The body of a response, by where it comes from.
pub(crate) enum Payload {
    Nothing,
    Origin(ValidatedBody),
    Stored(CachedBody),
}

/// A body that is served from an entry, which may still be filling.
pub(crate) struct CachedBody {
    reader: BodyReader,
    /// Keeps the flight that fills it from being cancelled.
    _waiter: Option<Waiter>,
}

impl From<Option<ValidatedBody>> for Payload {
    fn from(body: Option<ValidatedBody>) -> Self {
        body.map_or(Self::Nothing, Self::Origin)
    }
}

impl CachedBody {
    pub(crate) fn is_finished(&self) -> bool {
        self.reader.is_finished()
    }

    pub(crate) fn poll_event(
        &mut self,
        cx: &mut Context<'_>,
        max_chunk_size: Option<usize>,
    ) -> Poll<Result<BodyEvent, Refusal>> {
        self.reader.poll_event(cx, max_chunk_size)
    }
}

pub(super) fn from_entry(
    entry: &Entry,
    request: FetchRequest,
    waiter: Option<Waiter>,
) -> Response<Payload> {
    let mut headers = entry.headers.to_map(SPARE_HEADER_CAPACITY);
    headers.insert(AGE, entry.age().as_secs().into());
    let mut conditions = Cow::Borrowed(request.headers);
    if !entry.redirects.is_empty() {
        conditional::remove_dates(conditions.to_mut());
    }
    let length = entry.body.length();
    let read = |range| {
        Payload::Stored(CachedBody {
            reader: BodyReader::new(Arc::clone(&entry.body), range),
            _waiter: waiter,
        })
    };
    let (status, payload) = if conditional::is_unchanged(&conditions, &headers) {
        for name in [header::CONTENT_TYPE, header::CONTENT_ENCODING] {
            headers.remove(name);
        }
        (StatusCode::NOT_MODIFIED, Payload::Nothing)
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
            true => (StatusCode::RANGE_NOT_SATISFIABLE, Payload::Nothing),
            false => (StatusCode::PARTIAL_CONTENT, read(range)),
        }
    } else {
        headers.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
        (StatusCode::OK, read(0..length.unwrap_or(usize::MAX)))
    };
    let mut response = Response::new(payload);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Redirects::attach(&entry.redirects, &mut response);
    response
}
