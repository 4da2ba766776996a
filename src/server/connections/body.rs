//! A response's body, which keeps its connection busy until the last byte is taken.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::Frame;

use super::activity::InFlight;
use super::progress::{StreamProgress, UnsentChunk};
use crate::proxy::ResponseBody;
use crate::refusal::Refusal;

/// A response body as hyper takes it, which keeps its request in flight until it is dropped.
pub(crate) struct TrackedBody {
    pub(crate) body: ResponseBody,
    pub(crate) in_flight: InFlight,
    /// `None` on HTTP/1, where the socket alone tells whether the client keeps up.
    pub(crate) stream: Option<StreamProgress>,
}

/// A chunk that reports when it is sent. HTTP/2 holds a chunk until the client's window opens, and
/// meanwhile the socket looks as idle as if the client had everything.
pub(crate) struct TrackedChunk {
    bytes: Bytes,
    unsent: Option<UnsentChunk>,
}

impl http_body::Body for TrackedBody {
    type Data = TrackedChunk;
    type Error = Refusal;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<TrackedChunk>, Refusal>>> {
        // A stream holds one chunk at a time. Its end waits too: once hyper has seen that, a stalled
        // stream could not be reset.
        if let Some(stream) = &self.stream {
            ready!(stream.poll_all_sent(cx));
        }
        let max_size = self.stream.as_ref().map(StreamProgress::max_chunk_size);
        let Some(bytes) = ready!(self.body.poll_chunk(cx, max_size))? else {
            return Poll::Ready(None);
        };
        let unsent = self
            .stream
            .as_ref()
            .map(|stream| stream.queue_chunk(bytes.len()));
        Poll::Ready(Some(Ok(Frame::data(TrackedChunk { bytes, unsent }))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_finished() && self.stream.as_ref().is_none_or(StreamProgress::is_all_sent)
    }
}

impl Drop for TrackedBody {
    fn drop(&mut self) {
        let of_stream = || self.stream.as_ref()?.expired();
        if !self.body.is_finished()
            && let Some(cause) = of_stream()
                .or_else(|| self.in_flight.expired())
                .and_then(|wait| wait.as_refusal())
        {
            self.body.abort(cause);
        }
    }
}

impl Buf for TrackedChunk {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.bytes.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        if let Some(unsent) = &self.unsent {
            unsent.note_handed_over(count);
        }
    }
}
