//! A client's response, from an entry or from a body that streams past: a 200, 206, 304 or 416.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG};
use http::request::Parts;
use http::{HeaderMap, Method, Response, StatusCode};

use super::index::Waiter;
use super::status::CACHE_STATUS;
use super::store::{BodyReader, Entry, StoredBody};
use crate::freshness::RequestDirectives;
use crate::headers::{ByteRange, conditional, list, range};
use crate::memory::Charge;
use crate::refusal::Refusal;
use crate::target::Target;
use crate::upstream::{ChunkLimit, Fetched, ValidatedBody};

/// The number of headers that the cache and the proxy may add, so that the map need not grow.
const EXTRA_HEADER_CAPACITY: usize = 8;
/// The limit on a body that streams past and yet has a range cut from it. All before that range is
/// downloaded for nothing.
const MAX_CUT_LENGTH: u64 = 64 << 20;

/// What a client wants of an image: its method, conditions, range and directives. No fetch sees it.
#[derive(Clone, Copy)]
pub(crate) struct Asked<'a> {
    is_head: bool,
    pub(super) range: Option<ByteRange>,
    headers: &'a HeaderMap,
}

/// An image as we have it, before a client's conditions and range are applied.
pub(super) struct Representation {
    /// 200, or else an origin's 206 or 416 for a part of a film.
    status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) body: Option<Body>,
    redirects: Vec<Target>,
    /// Whether it comes from a fetch of its own, which has had its turn.
    pub(super) has_had_turn: bool,
}

/// Where the bytes of a [`Representation`] are.
pub(super) enum Body {
    Origin(ValidatedBody),
    /// In an entry, which may still be filling. The waiter keeps its flight from being cancelled.
    Stored(Arc<StoredBody>, Option<Waiter>),
}

/// A response for a client, and the targets that redirects led through.
pub(crate) struct Served {
    pub(crate) response: Response<Option<Payload>>,
    pub(crate) redirects: Vec<Target>,
}

/// The bytes that a client gets.
pub(crate) struct Payload {
    source: Source,
    /// For the way out, unless they are few.
    pub(super) charge: Option<Charge>,
}

/// Where the bytes of a [`Payload`] come from.
enum Source {
    Origin(ValidatedBody),
    Cut(ValidatedBody, Range<u64>),
    Stored(BodyReader, #[expect(dead_code)] Option<Waiter>),
}

impl<'a> Asked<'a> {
    pub(crate) fn of(request: &'a Parts) -> Self {
        let is_head = request.method == Method::HEAD;
        Self {
            is_head,
            range: if is_head {
                None
            } else {
                ByteRange::of(&request.headers)
            },
            headers: &request.headers,
        }
    }

    pub(super) fn directives(self) -> RequestDirectives {
        RequestDirectives::of(self.headers)
    }

    /// Whether its response may be complete before the whole body has come.
    pub(super) fn may_need_less(self) -> bool {
        self.is_head || self.range.is_some() || conditional::is_conditional(self.headers)
    }
}

impl Representation {
    /// An origin's response that has its caching headers already.
    pub(super) fn of_origin(fetched: Fetched) -> Self {
        let (parts, body) = fetched.response.into_parts();
        Self {
            status: parts.status,
            headers: parts.headers,
            body: body.map(Body::Origin),
            redirects: fetched.hops.locations,
            has_had_turn: true,
        }
    }

    pub(super) fn of_entry(entry: &Entry, waiter: Option<Waiter>) -> Self {
        let mut headers = entry.headers.to_map(EXTRA_HEADER_CAPACITY);
        headers.insert(AGE, entry.age().as_secs().into());
        Self {
            status: StatusCode::OK,
            headers,
            body: Some(Body::Stored(Arc::clone(&entry.body), waiter)),
            redirects: entry.source.redirects.clone(),
            has_had_turn: false,
        }
    }

    /// Whether a client's conditions leave it the range that it asks for.
    pub(super) fn has_part_for(&self, asked: Asked) -> bool {
        !self.is_unchanged_for(asked) && range::if_range_holds(asked.headers, &self.validators())
    }

    /// False for a part of another version than the client has the rest of.
    pub(super) fn will_do_for(&self, asked: Asked) -> bool {
        self.status == StatusCode::OK || self.is_unchanged_for(asked) || self.has_part_for(asked)
    }

    pub(super) fn serve(mut self, asked: Asked) -> Served {
        let length = self.body.as_ref().and_then(Body::length);
        let mut part = None;
        if self.is_unchanged_for(asked) {
            self.status = StatusCode::NOT_MODIFIED;
            for name in [
                CONTENT_TYPE,
                CONTENT_ENCODING,
                CONTENT_LENGTH,
                CONTENT_RANGE,
            ] {
                self.headers.remove(name);
            }
        } else if let Some(length) = length {
            part = self.part_for(asked, length);
            self.describe(part.as_ref(), length);
        }
        let needs_body = self.status.is_success() && !asked.is_head && length != Some(0);
        let source = match self.body {
            Some(Body::Origin(body)) if !needs_body => {
                body.discard();
                None
            }
            Some(Body::Origin(body)) => match part {
                Some(part) => Some(Source::Cut(body, part)),
                None => Some(Source::Origin(body)),
            },
            Some(Body::Stored(body, waiter)) if needs_body => {
                let part = part.unwrap_or(0..length.unwrap_or(u64::MAX));
                Some(Source::Stored(BodyReader::new(body, part), waiter))
            }
            Some(Body::Stored(..)) | None => None,
        };
        let mut response = Response::new(source.map(|source| Payload {
            source,
            charge: None,
        }));
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        Served {
            response,
            redirects: self.redirects,
        }
    }

    /// The bytes to cut from a whole body. `None` for all of them.
    fn part_for(&self, asked: Asked, length: u64) -> Option<Range<u64>> {
        let range = asked.range?;
        let is_too_long = matches!(self.body, Some(Body::Origin(_))) && length > MAX_CUT_LENGTH;
        let can_be_cut = self.status == StatusCode::OK && !is_too_long;
        (can_be_cut && self.has_part_for(asked)).then(|| range.within(length))
    }

    /// Sets the status and the headers that say how much of the body is sent.
    fn describe(&mut self, part: Option<&Range<u64>>, length: u64) {
        let Some(part) = part else {
            self.headers.insert(CONTENT_LENGTH, length.into());
            return;
        };
        self.status = StatusCode::PARTIAL_CONTENT;
        if part.is_empty() {
            self.status = StatusCode::RANGE_NOT_SATISFIABLE;
            self.headers = list::only(&[CACHE_STATUS], &self.headers);
        }
        let count = part.end.saturating_sub(part.start);
        self.headers.insert(CONTENT_LENGTH, count.into());
        if let Some(value) = range::content_range(part, length) {
            self.headers.insert(CONTENT_RANGE, value);
        }
    }

    fn is_unchanged_for(&self, asked: Asked) -> bool {
        conditional::is_conditional(asked.headers)
            && self.status.is_success()
            && conditional::is_unchanged(asked.headers, &self.validators())
    }

    /// The headers that conditions are judged by. Behind a redirect no date counts, since the client's
    /// may be another file's.
    fn validators(&self) -> Cow<'_, HeaderMap> {
        if self.redirects.is_empty() {
            return Cow::Borrowed(&self.headers);
        }
        Cow::Owned(list::only(&[ETAG], &self.headers))
    }
}

impl Body {
    fn length(&self) -> Option<u64> {
        match self {
            Self::Origin(body) => body.length(),
            Self::Stored(body, _) => body.length(),
        }
    }
}

impl Payload {
    /// Whether all that its origin declared has been taken, although its end has not been read.
    pub(crate) fn has_reached_its_length(&self) -> bool {
        matches!(&self.source, Source::Origin(body) if body.has_reached_its_length())
    }

    /// The next chunk, and whether that is the last.
    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<(Option<Bytes>, bool), Refusal>> {
        let (chunk, is_finished) = match &mut self.source {
            Source::Origin(body) => (ready!(body.poll_chunk(cx, limit))?, body.is_finished()),
            Source::Cut(body, part) => loop {
                let start = body.position();
                let Some(mut chunk) = ready!(body.poll_chunk(cx, limit))? else {
                    break (None, true);
                };
                if body.position() > part.start {
                    chunk.truncate(part.end.saturating_sub(start) as usize);
                    let chunk = chunk.split_off(part.start.saturating_sub(start) as usize);
                    break (Some(chunk), body.position() >= part.end);
                }
            },
            Source::Stored(reader, _) => {
                let chunk = ready!(reader.poll_chunk(cx, limit))?;
                (chunk, reader.is_finished())
            }
        };
        let is_last = is_finished || chunk.is_none();
        Poll::Ready(Ok((chunk, is_last)))
    }
}
