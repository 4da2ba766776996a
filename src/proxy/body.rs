//! The body that a client gets. One that is not whole ends in an error, which makes the
//! server abort the response; a plain end would pass it off as complete.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::time::{Sleep, sleep_until};
use tracing::debug;

use crate::cache::Payload;
use crate::refusal::Refusal;
use crate::telemetry::RequestRecord;
use crate::upstream::ChunkLimit;
use crate::util::Deadline;

/// The body of a response to a client. It holds the request's record, which ends when it does.
pub(crate) struct ResponseBody {
    content: Content,
    record: RequestRecord,
}

/// A body that watches its own deadline, where camod's server is not there to do so.
pub(crate) struct TimedBody {
    body: ResponseBody,
    timer: Option<Pin<Box<Sleep>>>,
}

/// What is left of a body to send.
pub(super) enum Content {
    Empty,
    Fixed(Bytes),
    Image(Payload),
    Failed(Refusal),
}

impl ResponseBody {
    pub(super) fn new(content: Content, record: RequestRecord) -> Self {
        Self { content, record }
    }

    pub(crate) fn is_finished(&self) -> bool {
        matches!(self.content, Content::Empty)
    }

    /// Frees the origin, and records why the client gets no more.
    pub(crate) fn abort(&mut self, cause: Refusal) {
        debug!(%cause, "response to client aborted");
        self.record.aborted(&cause);
        self.content = Content::Failed(cause);
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let next = match &mut self.content {
            Content::Empty => Ok((None, true)),
            Content::Failed(cause) => return Poll::Ready(Err(cause.clone())),
            Content::Fixed(bytes) => Ok((Some(mem::take(bytes)), true)),
            Content::Image(payload) => ready!(payload.poll_chunk(cx, limit)),
        };
        let (chunk, is_last) = match next {
            Ok(next) => next,
            Err(cause) => {
                self.abort(cause);
                // hyper drops what it has buffered on an error. Pausing lets it send the headers
                // first, without which a load balancer would blame us.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        };
        if is_last {
            self.content = Content::Empty;
        }
        self.record.sent(chunk.as_ref().map_or(0, Bytes::len));
        Poll::Ready(Ok(chunk))
    }
}

impl TimedBody {
    pub(crate) fn new(body: ResponseBody, deadline: Deadline) -> Self {
        let timer = deadline.end().map(sleep_until).map(Box::pin);
        Self { body, timer }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.body.is_finished()
    }

    pub(crate) fn poll_chunk(&mut self, cx: &mut Context) -> Poll<Result<Option<Bytes>, Refusal>> {
        if let Content::Image(_) = self.body.content
            && let Some(timer) = &mut self.timer
            && timer.as_mut().poll(cx).is_ready()
        {
            self.body.abort(Refusal::TransferTimeout);
        }
        self.body.poll_chunk(cx, ChunkLimit::ANY)
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        match &self.content {
            Content::Empty => self.record.completed(),
            // hyper asks for no more once it has the declared length.
            Content::Image(payload) if payload.has_reached_its_length() => self.record.completed(),
            _ => {}
        }
    }
}
