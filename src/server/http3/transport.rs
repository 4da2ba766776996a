//! quinn's connection and streams as `h3` wants them.
//!
//! The stock adapter, `h3-quinn`, hides the signal that a client has cancelled a request, and
//! lets `h3` gather a frame of any size.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf};
use parking_lot::Mutex;
use quinn::{ConnectionError, ReadError, RecvStream, SendStream, VarInt, WriteError};

use crate::server::connections::BUFFER_SIZE;
use crate::util::BoxError;

/// The limit on what a client sends on a request's stream. It is twice the limit on headers, so
/// that a request somewhat over that still gets its 431.
const MAX_REQUEST_SIZE: usize = 2 * BUFFER_SIZE as usize;
/// The limit on what a client sends on a control stream, which is a few bytes for each request of
/// the connection's life.
const MAX_CONTROL_STREAM_SIZE: usize = 1 << 20;

type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send + Sync>>;
type ConnectionResult<T> = Result<T, ConnectionErrorIncoming>;
type StreamResult<T = ()> = Result<T, StreamErrorIncoming>;
/// The future of a stream that is being accepted or opened, if one is.
type PendingStream<T> = Option<BoxFuture<Result<T, ConnectionError>>>;

/// A quinn connection that implements `h3`'s traits.
pub(super) struct Transport {
    quic: quinn::Connection,
    latest: LatestStream,
    next_request: PendingStream<(SendStream, RecvStream)>,
    next_incoming: PendingStream<RecvStream>,
    next_outgoing: PendingStream<SendStream>,
}

/// A slot for what `h3` has no way to pass on of the request that it has just accepted: a future that
/// completes when the client wants no more of the response, or has all of it.
#[derive(Clone, Default)]
pub(super) struct LatestStream(Arc<Mutex<Option<BoxFuture<()>>>>);

impl LatestStream {
    pub(super) fn take(&self) -> Option<BoxFuture<()>> {
        self.0.lock().take()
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
    type RecvStream = Inbound;
    type OpenStreams = Self;

    fn poll_accept_recv(&mut self, cx: &mut Context<'_>) -> Poll<ConnectionResult<Inbound>> {
        let accept = |quic: quinn::Connection| async move { quic.accept_uni().await };
        let receiver = ready!(poll_next(&mut self.next_incoming, &self.quic, accept, cx))?;
        Poll::Ready(Stream::new(
            receiver.id(),
            (),
            receiver,
            MAX_CONTROL_STREAM_SIZE,
        ))
    }

    fn poll_accept_bidi(&mut self, cx: &mut Context<'_>) -> Poll<ConnectionResult<Duplex>> {
        let accept = |quic: quinn::Connection| async move { quic.accept_bi().await };
        let (sender, receiver) = ready!(poll_next(&mut self.next_request, &self.quic, accept, cx))?;
        let stopped = sender.stopped();
        *self.latest.0.lock() = Some(Box::pin(async { _ = stopped.await }));
        Poll::Ready(Stream::new(sender.id(), sender, receiver, MAX_REQUEST_SIZE))
    }

    fn opener(&self) -> Self {
        Self::new(self.quic.clone(), LatestStream::default())
    }
}

impl quic::OpenStreams<Bytes> for Transport {
    type BidiStream = Duplex;
    type SendStream = Outbound;

    fn poll_open_bidi(&mut self, _: &mut Context<'_>) -> Poll<StreamResult<Duplex>> {
        Poll::Ready(Err(unknown("a server opens no request stream")))
    }

    fn poll_open_send(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<Outbound>> {
        let open = |quic: quinn::Connection| async move { quic.open_uni().await };
        let opened = ready!(poll_next(&mut self.next_outgoing, &self.quic, open, cx));
        let stream = opened.and_then(|sender| Stream::new(sender.id(), sender, (), 0));
        Poll::Ready(stream.map_err(lost))
    }

    fn close(&mut self, code: Code, reason: &[u8]) {
        self.quic.close(varint(code.value()), reason);
    }
}

/// Polls for the next stream, by a future that `begin` makes unless one is pending.
fn poll_next<T, F: Future<Output = Result<T, ConnectionError>> + Send + Sync + 'static>(
    pending: &mut PendingStream<T>,
    quic: &quinn::Connection,
    begin: impl FnOnce(quinn::Connection) -> F,
    cx: &mut Context<'_>,
) -> Poll<ConnectionResult<T>> {
    let future = pending.get_or_insert_with(|| Box::pin(begin(quic.clone())));
    let outcome = ready!(future.as_mut().poll(cx));
    *pending = None;
    Poll::Ready(outcome.map_err(connection_error))
}

/// A QUIC stream, with `()` for a half that it does not have.
pub(super) struct Stream<S, R> {
    id: StreamId,
    sender: S,
    unwritten: Option<WriteBuf<Bytes>>,
    receiver: R,
    /// The bytes that the client may still send. A read beyond them fails.
    allowance: usize,
}

pub(super) type Duplex = Stream<SendStream, RecvStream>;
type Inbound = Stream<(), RecvStream>;
type Outbound = Stream<SendStream, ()>;

impl<S, R> Stream<S, R> {
    fn new(
        id: quinn::StreamId,
        sender: S,
        receiver: R,
        allowance: usize,
    ) -> ConnectionResult<Self> {
        let Ok(id) = u64::from(id).try_into() else {
            let cause = "a stream's id is out of range";
            return Err(ConnectionErrorIncoming::InternalError(cause.into()));
        };
        Ok(Self {
            id,
            sender,
            unwritten: None,
            receiver,
            allowance,
        })
    }
}

impl<R> quic::SendStream<Bytes> for Stream<SendStream, R> {
    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> StreamResult {
        match self.unwritten.replace(data.into()) {
            None => Ok(()),
            Some(_) => Err(unknown("a write was abandoned half-way")),
        }
    }

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult> {
        while let Some(data) = &mut self.unwritten
            && data.has_remaining()
        {
            let written = ready!(Pin::new(&mut self.sender).poll_write(cx, data.chunk()));
            data.advance(written.map_err(write_error)?);
        }
        self.unwritten = None;
        Poll::Ready(Ok(()))
    }

    fn poll_finish(&mut self, _: &mut Context<'_>) -> Poll<StreamResult> {
        Poll::Ready(self.sender.finish().map_err(unknown))
    }

    fn reset(&mut self, code: u64) {
        let _ = self.sender.reset(varint(code));
    }

    fn send_id(&self) -> StreamId {
        self.id
    }
}

impl<S> quic::RecvStream for Stream<S, RecvStream> {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<Option<Bytes>>> {
        // Reading a chunk is cancel-safe, and its waker outlives the future.
        let read = ready!(pin!(self.receiver.read_chunk(usize::MAX, true)).poll(cx));
        let Some(chunk) = read.map_err(read_error)? else {
            return Poll::Ready(Ok(None));
        };
        if chunk.bytes.len() > self.allowance {
            return Poll::Ready(Err(terminated(Code::H3_EXCESSIVE_LOAD.value())));
        }
        self.allowance -= chunk.bytes.len();
        Poll::Ready(Ok(Some(chunk.bytes)))
    }

    fn stop_sending(&mut self, code: u64) {
        let _ = self.receiver.stop(varint(code));
    }

    fn recv_id(&self) -> StreamId {
        self.id
    }
}

fn varint(code: u64) -> VarInt {
    VarInt::from_u64(code).unwrap_or_default()
}

fn connection_error(cause: ConnectionError) -> ConnectionErrorIncoming {
    match cause {
        ConnectionError::TimedOut => ConnectionErrorIncoming::Timeout,
        ConnectionError::ApplicationClosed(close) => ConnectionErrorIncoming::ApplicationClose {
            error_code: close.error_code.into(),
        },
        other => ConnectionErrorIncoming::Undefined(Arc::new(other)),
    }
}

fn read_error(cause: ReadError) -> StreamErrorIncoming {
    match cause {
        ReadError::Reset(code) => terminated(code.into()),
        ReadError::ConnectionLost(cause) => lost(connection_error(cause)),
        other => unknown(other),
    }
}

fn write_error(cause: WriteError) -> StreamErrorIncoming {
    match cause {
        WriteError::Stopped(code) => terminated(code.into()),
        WriteError::ConnectionLost(cause) => lost(connection_error(cause)),
        other => unknown(other),
    }
}

fn lost(connection_error: ConnectionErrorIncoming) -> StreamErrorIncoming {
    StreamErrorIncoming::ConnectionErrorIncoming { connection_error }
}

fn terminated(error_code: u64) -> StreamErrorIncoming {
    StreamErrorIncoming::StreamTerminated { error_code }
}

fn unknown(cause: impl Into<BoxError>) -> StreamErrorIncoming {
    StreamErrorIncoming::Unknown(cause.into())
}
