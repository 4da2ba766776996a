//! The body that a reader gets. One that is not whole ends in an error, which makes the
//! server abort the response; a plain end would pass it off as complete.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;
use tracing::debug;

use crate::refusal::Refusal;
use crate::upstream::OriginBody;

pub(crate) enum Body {
    Empty,
    Fixed(Bytes),
    Relay(Relay),
    Failed(Refusal),
}

pub(crate) struct Relay {
    /// Already read from the origin, to recognise the type.
    start: Bytes,
    rest: OriginBody,
    received: u64,
    length: Option<u64>,
    max_size: Option<u64>,
}

impl Body {
    pub(super) fn relay(
        start: Bytes,
        rest: OriginBody,
        length: Option<u64>,
        max_size: Option<u64>,
    ) -> Self {
        Self::Relay(Relay {
            start,
            rest,
            received: 0,
            length,
            max_size,
        })
    }
}

impl Relay {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Refusal>> {
        let chunk = match mem::take(&mut self.start) {
            start if start.is_empty() => ready!(self.rest.poll_chunk(cx))?,
            start => Some(start),
        };
        self.received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        let belies = |length| self.received > length || chunk.is_none() && self.received < length;
        Poll::Ready(if self.length.is_some_and(belies) {
            Err(Refusal::Protocol(
                "the body does not have its declared length".into(),
            ))
        } else if self.max_size.is_some_and(|max| self.received > max) {
            Err(Refusal::TooLarge)
        } else {
            Ok(chunk)
        })
    }

    fn is_finished(&self) -> bool {
        self.length == Some(self.received) && self.start.is_empty() && self.rest.is_finished()
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let this = self.get_mut();
        match this {
            Self::Empty => Poll::Ready(None),
            Self::Failed(refusal) => Poll::Ready(Some(Err(refusal.clone()))),
            Self::Fixed(bytes) => {
                let frame = Frame::data(mem::take(bytes));
                *this = Self::Empty;
                Poll::Ready(Some(Ok(frame)))
            }
            Self::Relay(relay) => match ready!(relay.poll_chunk(cx)) {
                Ok(chunk) => Poll::Ready(chunk.map(Frame::data).map(Ok)),
                Err(refusal) => {
                    debug!(cause = %refusal, "response to client aborted");
                    // hyper drops what it has buffered on an error. Pausing lets it send
                    // the head first, without which a load balancer would blame us.
                    *this = Self::Failed(refusal);
                    cx.waker().wake_by_ref();
                    Poll::Pending
                }
            },
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Relay(relay) => relay.is_finished(),
            Self::Fixed(_) | Self::Failed(_) => false,
        }
    }
}
