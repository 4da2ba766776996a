//! A client's response, from an entry or from a body that streams past: a 200, 206, 304 or 416.

use std::borrow::Cow;
use std::ops::Range;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, Response, StatusCode};

use super::index::Waiter;
use super::status::CACHE_STATUS;
use super::store::{BodyReader, Entry};
use crate::freshness::RequestDirectives;
use crate::headers::{ByteRange, conditional, list};
use crate::memory::Charge;
use crate::refusal::Refusal;
use crate::target::Target;
use crate::upstream::{ChunkLimit, Fetched, ValidatedBody};

/// The number of headers that the cache and the proxy may add, so that the map need not grow.
const EXTRA_HEADER_CAPACITY: usize = 8;
/// The limit on a body that streams past and yet has a range cut from it. All before that range is
/// downloaded for nothing.
const MAX_CUT_LENGTH: u64 = 64 << 20;
/// The headers that describe a body, and so are not in a 304.
static BODY_HEADERS: [HeaderName; 4] = [
    CONTENT_TYPE,
    CONTENT_ENCODING,
    CONTENT_LENGTH,
    CONTENT_RANGE,
];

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
    body: Option<Source>,
    redirects: Vec<Target>,
    /// Whether it comes from a fetch of its own, which has had its turn.
    pub(super) has_had_turn: bool,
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

/// Where the bytes of a body come from.
enum Source {
    /// A body that streams past, and the part to cut from it, if any.
    Origin(ValidatedBody, Option<Range<u64>>),
    /// An entry, which may still be filling. The waiter keeps its flight from being cancelled.
    Stored(BodyReader, #[expect(dead_code)] Option<Waiter>),
}

impl<'a> Asked<'a> {
    pub(crate) fn of(request: &'a Parts) -> Self {
        let is_head = request.method == Method::HEAD;
        let range = if is_head {
            None
        } else {
            ByteRange::of(&request.headers)
        };
        Self {
            is_head,
            range,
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
            body: body.map(|body| Source::Origin(body, None)),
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
            body: Some(Source::Stored(BodyReader::new(&entry.body), waiter)),
            redirects: entry.source.redirects.clone(),
            has_had_turn: false,
        }
    }

    /// Whether its body comes from an origin, and not from an entry.
    pub(super) fn streams_past(&self) -> bool {
        matches!(self.body, Some(Source::Origin(..)))
    }

    /// Whether a client's conditions leave it the range that it asks for.
    pub(super) fn has_part_for(&self, asked: Asked) -> bool {
        !self.is_unchanged_for(asked)
            && conditional::if_range_holds(asked.headers, &self.validators())
    }

    /// False for a part of another version than the client has the rest of.
    pub(super) fn will_do_for(&self, asked: Asked) -> bool {
        self.status == StatusCode::OK || self.is_unchanged_for(asked) || self.has_part_for(asked)
    }

    pub(super) fn serve(mut self, asked: Asked) -> Served {
        let length = self.body.as_ref().and_then(Source::length);
        if self.is_unchanged_for(asked) {
            self.status = StatusCode::NOT_MODIFIED;
            for name in &BODY_HEADERS {
                self.headers.remove(name);
            }
        } else if let Some(length) = length {
            match asked.range {
                Some(range) if self.may_be_cut_for(asked, length) => {
                    self.cut(range.within(length), length);
                }
                _ => {
                    self.headers.insert(CONTENT_LENGTH, length.into());
                }
            }
        }
        let needs_body = self.status.is_success() && !asked.is_head && length != Some(0);
        let mut response = Response::new(None);
        match self.body {
            Some(source) if needs_body => {
                *response.body_mut() = Some(Payload {
                    source,
                    charge: None,
                });
            }
            Some(Source::Origin(body, _)) => body.discard(),
            Some(Source::Stored(..)) | None => {}
        }
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        Served {
            response,
            redirects: self.redirects,
        }
    }

    fn may_be_cut_for(&self, asked: Asked, length: u64) -> bool {
        let is_too_long = self.streams_past() && length > MAX_CUT_LENGTH;
        self.status == StatusCode::OK && !is_too_long && self.has_part_for(asked)
    }

    /// Makes it a 206 for a part of its body, or a 416 if that part is empty.
    fn cut(&mut self, part: Range<u64>, length: u64) {
        if part.is_empty() {
            self.status = StatusCode::RANGE_NOT_SATISFIABLE;
            self.headers = list::only(&[CACHE_STATUS], &self.headers);
        } else {
            self.status = StatusCode::PARTIAL_CONTENT;
        }
        let count = part.end.saturating_sub(part.start);
        self.headers.insert(CONTENT_LENGTH, count.into());
        if let Some(value) = conditional::content_range(&part, length) {
            self.headers.insert(CONTENT_RANGE, value);
        }
        match &mut self.body {
            Some(Source::Origin(_, cut)) => *cut = Some(part),
            Some(Source::Stored(reader, _)) => reader.left = part,
            None => {}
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

impl Source {
    fn length(&self) -> Option<u64> {
        match self {
            Self::Origin(body, _) => body.length(),
            Self::Stored(reader, _) => reader.length,
        }
    }
}

impl Payload {
    /// Whether all that its origin declared has been taken, although its end has not been read.
    pub(crate) fn has_reached_its_length(&self) -> bool {
        matches!(&self.source, Source::Origin(body, None) if body.has_reached_its_length())
    }

    /// The next chunk, and whether that is the last.
    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<(Option<Bytes>, bool), Refusal>> {
        let (chunk, is_finished) = match &mut self.source {
            Source::Origin(body, None) => {
                let chunk = ready!(body.poll_chunk(cx, limit))?;
                (chunk, body.is_finished())
            }
            Source::Origin(body, Some(part)) => loop {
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
