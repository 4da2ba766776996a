//! quinn's connection as `h3` wants it.
//!
//! The stock adapter, `h3-quinn`, hides the signal that a client has cancelled a request, and
//! lets `h3` gather a frame of any size.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming};
use parking_lot::Mutex;
use quinn::{ConnectionError, VarInt};

use super::streams::{Duplex, RecvHalf, SendHalf};
use crate::server::connections::BUFFER_SIZE;

/// The limit on what a client sends on a request's stream. It is twice the limit on headers, so
/// that a request somewhat over that still gets its 431.
const MAX_REQUEST_SIZE: usize = 2 * BUFFER_SIZE as usize;
/// The limit on what a client sends on a control stream, which is a few bytes for each request of
/// the connection's life.
const MAX_CONTROL_STREAM_SIZE: usize = 1 << 20;

/// A boxed future, as `h3`'s traits need it.
type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send + Sync>>;
/// The future of a stream that is being accepted or opened, if one is.
type PendingStream<T> = Option<BoxFuture<Result<T, ConnectionError>>>;

/// A future that completes when the client wants no more of a response, or has all of it.
pub(super) type StreamStopped = BoxFuture<()>;

/// A slot for the [`StreamStopped`] of the request that `h3` has just accepted, which `h3` has no
/// way to pass on.
#[derive(Clone, Default)]
pub(super) struct LatestStream(Arc<Mutex<Option<StreamStopped>>>);

/// A quinn connection that implements `h3`'s traits.
pub(super) struct Transport {
    quic: quinn::Connection,
    latest: LatestStream,
    next_request: PendingStream<(quinn::SendStream, quinn::RecvStream)>,
    next_incoming: PendingStream<quinn::RecvStream>,
    next_outgoing: PendingStream<quinn::SendStream>,
}

impl LatestStream {
    pub(super) fn replace(&self, stopped: Option<StreamStopped>) -> Option<StreamStopped> {
        let mut held = self.0.lock();
        std::mem::replace(&mut held, stopped)
    }
}

impl Transport {
    pub(super) fn new(quic: quinn::Connection, latest: LatestStream) -> Self {
        Self {
            quic,
            latest,
            next_request: None,
            next_incoming: None,
            next_outgoing: None,
        }
    }
}

impl quic::Connection<Bytes> for Transport {
    type RecvStream = RecvHalf;
    type OpenStreams = Self;

    fn poll_accept_recv(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<RecvHalf, ConnectionErrorIncoming>> {
        let accept = |quic: quinn::Connection| async move { quic.accept_uni().await };
        let stream = ready!(poll_next(&mut self.next_incoming, &self.quic, accept, cx))?;
        Poll::Ready(RecvHalf::new(stream, MAX_CONTROL_STREAM_SIZE))
    }

    fn poll_accept_bidi(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Duplex, ConnectionErrorIncoming>> {
        let accept = |quic: quinn::Connection| async move { quic.accept_bi().await };
        let (sender, receiver) = ready!(poll_next(&mut self.next_request, &self.quic, accept, cx))?;
        let stopped = sender.stopped();
        self.latest
            .replace(Some(Box::pin(async { _ = stopped.await })));
        Poll::Ready(Ok(Duplex(
            SendHalf::new(sender)?,
            RecvHalf::new(receiver, MAX_REQUEST_SIZE)?,
        )))
    }

    fn opener(&self) -> Self {
        Self::new(self.quic.clone(), LatestStream::default())
    }
}

impl quic::OpenStreams<Bytes> for Transport {
    type BidiStream = Duplex;
    type SendStream = SendHalf;

    fn poll_open_bidi(&mut self, _: &mut Context<'_>) -> Poll<Result<Duplex, StreamErrorIncoming>> {
        Poll::Ready(Err(StreamErrorIncoming::Unknown(
            "a server opens no request stream".into(),
        )))
    }

    fn poll_open_send(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<SendHalf, StreamErrorIncoming>> {
        let open = |quic: quinn::Connection| async move { quic.open_uni().await };
        let opened = ready!(poll_next(&mut self.next_outgoing, &self.quic, open, cx));
        Poll::Ready(opened.and_then(SendHalf::new).map_err(|connection_error| {
            StreamErrorIncoming::ConnectionErrorIncoming { connection_error }
        }))
    }

    fn close(&mut self, code: Code, reason: &[u8]) {
        self.quic
            .close(VarInt::from_u64(code.value()).unwrap_or_default(), reason);
    }
}

fn poll_next<T, F: Future<Output = Result<T, ConnectionError>> + Send + Sync + 'static>(
    pending: &mut PendingStream<T>,
    quic: &quinn::Connection,
    begin: impl FnOnce(quinn::Connection) -> F,
    cx: &mut Context<'_>,
) -> Poll<Result<T, ConnectionErrorIncoming>> {
    let outcome = ready!(
        pending
            .get_or_insert_with(|| Box::pin(begin(quic.clone())))
            .as_mut()
            .poll(cx)
    );
    *pending = None;
    Poll::Ready(outcome.map_err(super::streams::connection_error))
}
