//! An origin's body on its way to the client, held to its declared length and to the limit.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use crate::refusal::Refusal;
use crate::telemetry::FailureLog;
use crate::upstream::client::OriginBody;
use crate::upstream::limiter::{ChunkLimit, Permit};

/// What validation has learnt of a body.
pub(crate) struct BodyStart {
    /// What has been read from the origin already, as when the type had to be recognised.
    pub(in crate::upstream) read: Bytes,
    pub(in crate::upstream) length: Option<u64>,
    pub(super) max_size: Option<u64>,
}

/// The body of a validated response. It fails if it breaks its declared length or its site's limit.
pub(crate) struct ValidatedBody {
    length: Option<u64>,
    max_size: Option<u64>,
    /// Its slot holds the bytes.
    permit: Permit,
    relayed: u64,
    ends_at_close: bool,
    is_read_to_end: bool,
    /// Where a failure is told, and the host that it names.
    failure_log: Option<(Arc<FailureLog>, Box<str>)>,
}

impl ValidatedBody {
    pub(in crate::upstream) fn new(
        start: BodyStart,
        rest: OriginBody,
        permit: Permit,
        failure_log: Option<(Arc<FailureLog>, Box<str>)>,
    ) -> Self {
        let (ends_at_close, is_read_to_end) = (
            rest.ends_at_close,
            rest.is_finished() && start.read.is_empty(),
        );
        permit.hold(start.read, rest);
        Self {
            length: start.length,
            max_size: start.max_size,
            permit,
            relayed: 0,
            ends_at_close,
            is_read_to_end,
            failure_log,
        }
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let chunk = ready!(self.poll_valid_chunk(cx, limit));
        if let Err(refusal) = &chunk
            && let Some((log, host)) = self.failure_log.take()
        {
            log.note(&host, refusal);
        }
        Poll::Ready(chunk)
    }

    fn poll_valid_chunk(
        &mut self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let chunk;
        (chunk, self.is_read_to_end) = ready!(self.permit.poll_chunk(cx, limit))?;
        self.relayed += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        let belies = |length| self.relayed > length || chunk.is_none() && self.relayed < length;
        Poll::Ready(if self.length.is_some_and(belies) {
            Err(Refusal::Protocol(
                "the body does not have its declared length".into(),
            ))
        } else if self.max_size.is_some_and(|max| self.relayed > max) {
            Err(Refusal::TooLarge(None))
        } else {
            Ok(chunk)
        })
    }

    /// Puts back the chunk that was taken last, so that it is taken again.
    pub(crate) fn putting_back(mut self, chunk: Bytes) -> Self {
        self.relayed -= chunk.len() as u64;
        self.is_read_to_end = false;
        self.permit.put_back(chunk);
        self
    }

    /// Gives up a body that nobody wants.
    pub(crate) fn discard(self) {
        self.permit.discard();
    }

    /// The number of bytes that have been taken.
    pub(crate) fn position(&self) -> u64 {
        self.relayed
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.length
    }

    /// Whether a body that is cut short would end in an error.
    pub(crate) fn detects_truncation(&self) -> bool {
        self.length.is_some() || !self.ends_at_close
    }

    pub(crate) fn has_reached_its_length(&self) -> bool {
        self.length == Some(self.relayed)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.has_reached_its_length() && self.is_read_to_end
    }
}
