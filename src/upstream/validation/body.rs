//! An origin's body on its way to the client, held to its declared length and to the limit.

use std::mem;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use crate::refusal::Refusal;
use crate::upstream::body::OriginBody;
use crate::upstream::limiter::Permit;

/// The body of a validated response. It fails if it breaks its declared length or `--max-size`.
pub(crate) struct ValidatedBody {
    /// What has been read from the origin already, as when the type had to be recognised.
    start: Bytes,
    rest: OriginBody,
    relayed: u64,
    length: Option<u64>,
    max_size: Option<u64>,
    _permit: Option<Permit>,
}

impl ValidatedBody {
    pub(crate) fn new(
        start: Bytes,
        rest: OriginBody,
        length: Option<u64>,
        max_size: Option<u64>,
    ) -> Self {
        Self {
            start,
            rest,
            relayed: 0,
            length,
            max_size,
            _permit: None,
        }
    }

    pub(crate) fn with_permit(self, permit: Permit) -> Self {
        Self {
            _permit: Some(permit),
            ..self
        }
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let chunk = match mem::take(&mut self.start) {
            start if start.is_empty() => ready!(self.rest.poll_chunk(cx))?,
            start => Some(start),
        };
        self.relayed += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        let belies = |length| self.relayed > length || chunk.is_none() && self.relayed < length;
        Poll::Ready(if self.length.is_some_and(belies) {
            Err(Refusal::Protocol(
                "the body does not have its declared length".into(),
            ))
        } else if self.max_size.is_some_and(|max| self.relayed > max) {
            Err(Refusal::TooLarge)
        } else {
            Ok(chunk)
        })
    }

    /// Puts back the chunk that was taken last, so that it is taken again.
    pub(crate) fn putting_back(mut self, chunk: Bytes) -> Self {
        self.relayed -= chunk.len() as u64;
        self.start = chunk;
        self
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.length
    }

    /// Whether a body that is cut short would end in an error.
    pub(crate) fn detects_truncation(&self) -> bool {
        self.length.is_some() || !self.rest.ends_at_close
    }

    pub(crate) fn has_reached_its_length(&self) -> bool {
        self.length == Some(self.relayed)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.has_reached_its_length() && self.rest.is_finished()
    }
}
