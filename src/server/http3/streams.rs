//! quinn's streams as `h3` wants them, with a limit on what a client may send on each.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf};
use quinn::{ConnectionError, ReadError, VarInt, WriteError};

/// The result of an operation on a stream, as `h3` wants it.
type StreamResult<T = ()> = Result<T, StreamErrorIncoming>;

/// The sending half of a QUIC stream.
pub(super) struct SendHalf {
    stream: quinn::SendStream,
    id: StreamId,
    unwritten: Option<WriteBuf<Bytes>>,
}

/// The receiving half of a QUIC stream, which fails once the client has sent too much on it.
pub(super) struct RecvHalf {
    stream: quinn::RecvStream,
    id: StreamId,
    allowance: usize,
}

/// Both halves of a request's stream.
pub(super) struct Duplex(pub(super) SendHalf, pub(super) RecvHalf);

impl SendHalf {
    pub(super) fn new(stream: quinn::SendStream) -> Result<Self, ConnectionErrorIncoming> {
        Ok(Self {
            id: stream_id(stream.id())?,
            stream,
            unwritten: None,
        })
    }
}

impl RecvHalf {
    pub(super) fn new(
        stream: quinn::RecvStream,
        allowance: usize,
    ) -> Result<Self, ConnectionErrorIncoming> {
        Ok(Self {
            id: stream_id(stream.id())?,
            stream,
            allowance,
        })
    }
}

impl quic::SendStream<Bytes> for SendHalf {
    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> StreamResult {
        match self.unwritten.replace(data.into()) {
            None => Ok(()),
            Some(_) => Err(StreamErrorIncoming::Unknown(
                "a write was abandoned half-way".into(),
            )),
        }
    }

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult> {
        while let Some(data) = self.unwritten.as_mut().filter(|data| data.has_remaining()) {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, data.chunk())) {
                Ok(written) => data.advance(written),
                Err(WriteError::Stopped(code)) => return Poll::Ready(Err(terminated(code))),
                Err(WriteError::ConnectionLost(cause)) => return Poll::Ready(Err(lost(cause))),
                Err(other) => return Poll::Ready(Err(StreamErrorIncoming::Unknown(other.into()))),
            }
        }
        self.unwritten = None;
        Poll::Ready(Ok(()))
    }

    fn poll_finish(&mut self, _: &mut Context<'_>) -> Poll<StreamResult> {
        Poll::Ready(
            self.stream
                .finish()
                .map_err(|closed| StreamErrorIncoming::Unknown(closed.into())),
        )
    }

    fn reset(&mut self, code: u64) {
        let _ = self
            .stream
            .reset(VarInt::from_u64(code).unwrap_or_default());
    }

    fn send_id(&self) -> StreamId {
        self.id
    }
}

impl quic::RecvStream for RecvHalf {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<Option<Bytes>>> {
        // Reading a chunk is cancel-safe, and its waker outlives the future.
        let read = ready!(pin!(self.stream.read_chunk(usize::MAX, true)).poll(cx));
        Poll::Ready(match read {
            Ok(None) => Ok(None),
            Ok(Some(chunk)) if chunk.bytes.len() <= self.allowance => {
                self.allowance -= chunk.bytes.len();
                Ok(Some(chunk.bytes))
            }
            Ok(Some(_)) => Err(StreamErrorIncoming::StreamTerminated {
                error_code: Code::H3_EXCESSIVE_LOAD.value(),
            }),
            Err(ReadError::Reset(code)) => Err(terminated(code)),
            Err(ReadError::ConnectionLost(cause)) => Err(lost(cause)),
            Err(other) => Err(StreamErrorIncoming::Unknown(other.into())),
        })
    }

    fn stop_sending(&mut self, code: u64) {
        let _ = self.stream.stop(VarInt::from_u64(code).unwrap_or_default());
    }

    fn recv_id(&self) -> StreamId {
        self.id
    }
}

impl quic::SendStream<Bytes> for Duplex {
    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> StreamResult {
        self.0.send_data(data)
    }

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult> {
        self.0.poll_ready(cx)
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult> {
        self.0.poll_finish(cx)
    }

    fn reset(&mut self, code: u64) {
        self.0.reset(code);
    }

    fn send_id(&self) -> StreamId {
        self.0.id
    }
}

impl quic::RecvStream for Duplex {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<Option<Bytes>>> {
        self.1.poll_data(cx)
    }

    fn stop_sending(&mut self, code: u64) {
        self.1.stop_sending(code);
    }

    fn recv_id(&self) -> StreamId {
        self.1.id
    }
}

pub(super) fn connection_error(cause: ConnectionError) -> ConnectionErrorIncoming {
    match cause {
        ConnectionError::TimedOut => ConnectionErrorIncoming::Timeout,
        ConnectionError::ApplicationClosed(close) => ConnectionErrorIncoming::ApplicationClose {
            error_code: close.error_code.into(),
        },
        other => ConnectionErrorIncoming::Undefined(Arc::new(other)),
    }
}

fn lost(cause: ConnectionError) -> StreamErrorIncoming {
    StreamErrorIncoming::ConnectionErrorIncoming {
        connection_error: connection_error(cause),
    }
}

fn terminated(code: VarInt) -> StreamErrorIncoming {
    StreamErrorIncoming::StreamTerminated {
        error_code: code.into(),
    }
}

fn stream_id(id: quinn::StreamId) -> Result<StreamId, ConnectionErrorIncoming> {
    let invalid =
        |_| ConnectionErrorIncoming::InternalError("a stream's id is out of range".into());
    u64::from(id).try_into().map_err(invalid)
}
