//! A response's body, which keeps its connection busy until the last byte is taken.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::Frame;

use super::activity::InFlight;
use super::progress::{StreamProgress, UnsentChunk};
use crate::proxy::ResponseBody;
use crate::refusal::Refusal;
use crate::upstream::ChunkLimit;
use crate::util::Deadline;

/// The limit on a last chunk that is not counted on HTTP/1, which spares most responses the work.
const MAX_UNCOUNTED_SIZE: usize = 16 << 10;

/// A response body as hyper takes it, which keeps its request in flight until it is dropped.
pub(crate) struct TrackedBody {
    body: ResponseBody,
    in_flight: InFlight,
    /// On HTTP/1, `None` until a chunk is counted.
    progress: Option<StreamProgress>,
    is_stream: bool,
}

/// A chunk that reports when it is sent. HTTP/2 holds a chunk until the client's window opens, and
/// meanwhile the socket looks as idle as if the client had everything.
pub(crate) struct TrackedChunk {
    bytes: Bytes,
    unsent: Option<UnsentChunk>,
    is_of_stream: bool,
}

impl TrackedBody {
    pub(crate) fn new(
        body: ResponseBody,
        in_flight: InFlight,
        stream: Option<StreamProgress>,
    ) -> Self {
        Self {
            body,
            in_flight,
            is_stream: stream.is_some(),
            progress: stream,
        }
    }

    /// Waits until the client is to get another chunk.
    fn poll_limit(&self, cx: &Context<'_>) -> Poll<ChunkLimit> {
        // A stream holds one chunk at a time. Its end waits too: once hyper has seen that, a stalled
        // stream could not be reset.
        if let Some(stream) = self.progress.as_ref().filter(|_| self.is_stream) {
            return stream.poll_all_sent(cx).map(|()| stream.chunk_limit());
        }
        let mut footprint = self.in_flight.connection().footprint();
        let size = footprint.chunk_size();
        // Short chunks may share a write.
        let is_enough = footprint.unsent() >= size / 2;
        drop(footprint);
        if is_enough && let Some(progress) = &self.progress {
            ready!(progress.poll_all_sent(cx));
        }
        Poll::Ready(ChunkLimit {
            size,
            ..ChunkLimit::ANY
        })
    }
}

impl http_body::Body for TrackedBody {
    type Data = TrackedChunk;
    type Error = Refusal;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<TrackedChunk>, Refusal>>> {
        let this = self.get_mut();
        let limit = ready!(this.poll_limit(cx));
        let Some(bytes) = ready!(this.body.poll_chunk(cx, limit))? else {
            return Poll::Ready(None);
        };
        if bytes.len() > MAX_UNCOUNTED_SIZE || !this.body.is_finished() {
            let connection = this.in_flight.connection();
            (this.progress).get_or_insert_with(|| {
                StreamProgress::new(connection.clone(), Deadline::default())
            });
        }
        Poll::Ready(Some(Ok(Frame::data(TrackedChunk {
            unsent: this.progress.as_ref().map(|it| it.queue_chunk(bytes.len())),
            bytes,
            is_of_stream: this.is_stream,
        }))))
    }

    fn is_end_stream(&self) -> bool {
        let stream = self.progress.as_ref().filter(|_| self.is_stream);
        self.body.is_finished() && stream.is_none_or(StreamProgress::is_all_sent)
    }
}

impl Drop for TrackedBody {
    fn drop(&mut self) {
        let of_stream = || self.progress.as_ref()?.expired();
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
        if self.is_of_stream
            && let Some(unsent) = &self.unsent
        {
            unsent.note_handed_over(count);
        }
    }
}
