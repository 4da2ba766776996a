//! An origin's body, with a limit on each of its silences.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http_body::Body;
use tokio::time::{Instant, Sleep};

use super::failure;
use super::pool::Lease;
use crate::refusal::Refusal;

/// A body as it comes from an origin, not yet validated.
pub(crate) struct OriginBody {
    body: reqwest::Body,
    max_silence: Option<Duration>,
    /// The timer for a silence. Most bodies arrive with their headers, and never need one.
    timer: Option<Pin<Box<Sleep>>>,
    is_waiting: bool,
    pub(crate) ends_at_close: bool,
    _lease: Option<Lease>,
}

impl OriginBody {
    pub(super) fn of(
        response: Response<reqwest::Body>,
        lease: Option<Lease>,
        max_silence: Option<Duration>,
    ) -> Response<Self> {
        let is_framed = [CONTENT_LENGTH, TRANSFER_ENCODING]
            .iter()
            .any(|name| response.headers().contains_key(name));
        response.map(|body| Self {
            body,
            max_silence,
            timer: None,
            is_waiting: false,
            ends_at_close: !is_framed,
            _lease: lease,
        })
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        while let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            self.is_waiting = false;
            let frame = match frame {
                None => return Poll::Ready(Ok(None)),
                // Many TLS servers just hang up, and browsers take that for the end.
                Some(Err(error)) if self.ends_at_close && failure::is_bare_close(&error) => {
                    return Poll::Ready(Ok(None));
                }
                Some(frame) => frame.map_err(failure::classify)?,
            };
            // Trailers are dropped, since they are headers that nothing has validated.
            if let Ok(chunk) = frame.into_data() {
                return Poll::Ready(Ok(Some(chunk)));
            }
        }
        ready!(self.poll_silence(cx));
        Poll::Ready(Err(Refusal::Timeout))
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.body.is_end_stream()
    }

    /// Completes when the origin has been silent for too long. The clock starts when more is wanted
    /// and there is none, so a slow client never runs it.
    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(limit) = self.max_silence else {
            return Poll::Pending;
        };
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(tokio::time::sleep(limit)));
        if !self.is_waiting {
            self.is_waiting = true;
            timer.as_mut().reset(Instant::now() + limit);
        }
        timer.as_mut().poll(cx)
    }
}
