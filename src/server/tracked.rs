//! A response's body, which keeps its connection busy until the last byte is taken.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use http_body::Frame;

use super::activity::{InFlight, Unsent};
use crate::proxy::Body;
use crate::refusal::Refusal;

pub(super) struct Tracked {
    body: Body,
    in_flight: InFlight,
}

/// HTTP/2 holds a chunk until the reader's window opens, while the socket looks idle.
/// Only the chunk itself can tell that wait from a reader who has everything.
pub(super) struct Chunk {
    bytes: Bytes,
    unsent: Option<Unsent>,
}

impl Tracked {
    pub(super) fn new(body: Body, in_flight: InFlight) -> Self {
        Self { body, in_flight }
    }
}

impl http_body::Body for Tracked {
    type Data = Chunk;
    type Error = Refusal;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Chunk>, Refusal>>> {
        let chunk = self.body.poll_chunk(cx).map(Result::transpose);
        chunk.map_ok(|bytes| {
            Frame::data(Chunk {
                bytes,
                unsent: self.in_flight.queue_chunk(),
            })
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_finished()
    }
}

impl Buf for Chunk {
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
