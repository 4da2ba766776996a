//! An origin's body on its way to the client, held to its declared length and to the limit.

use std::mem;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use crate::refusal::Refusal;
use crate::upstream::client::OriginBody;
use crate::upstream::limiter::Permit;

/// What validation has learnt of a body.
pub(crate) struct BodyStart {
    /// What has been read from the origin already, as when the type had to be recognised.
    pub(super) read: Bytes,
    pub(super) length: Option<u64>,
    pub(super) max_size: Option<u64>,
}

/// The body of a validated response. It fails if it breaks its declared length or `--max-size`.
pub(crate) struct ValidatedBody {
    start: BodyStart,
    /// Its slot holds the rest of the body.
    permit: Permit,
    relayed: u64,
    ends_at_close: bool,
    is_read_to_end: bool,
}

impl ValidatedBody {
    pub(in crate::upstream) fn new(start: BodyStart, rest: OriginBody, permit: Permit) -> Self {
        let (ends_at_close, is_read_to_end) = (rest.ends_at_close, rest.is_finished());
        permit.hold(rest);
        Self {
            start,
            permit,
            relayed: 0,
            ends_at_close,
            is_read_to_end,
        }
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let chunk = match mem::take(&mut self.start.read) {
            start if start.is_empty() => {
                let chunk;
                (chunk, self.is_read_to_end) = ready!(self.permit.poll_chunk(cx))?;
                chunk
            }
            start => Some(start),
        };
        self.relayed += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        let belies = |length| self.relayed > length || chunk.is_none() && self.relayed < length;
        Poll::Ready(if self.start.length.is_some_and(belies) {
            Err(Refusal::Protocol(
                "the body does not have its declared length".into(),
            ))
        } else if self.start.max_size.is_some_and(|max| self.relayed > max) {
            Err(Refusal::TooLarge)
        } else {
            Ok(chunk)
        })
    }

    /// Puts back the chunk that was taken last, so that it is taken again.
    pub(crate) fn putting_back(mut self, chunk: Bytes) -> Self {
        self.relayed -= chunk.len() as u64;
        self.start.read = chunk;
        self
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.start.length
    }

    /// Whether a body that is cut short would end in an error.
    pub(crate) fn detects_truncation(&self) -> bool {
        self.start.length.is_some() || !self.ends_at_close
    }

    pub(crate) fn has_reached_its_length(&self) -> bool {
        self.start.length == Some(self.relayed)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.has_reached_its_length() && self.is_read_to_end
    }
}
