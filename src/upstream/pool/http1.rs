//! hyper's HTTP/1.1 client on one stream, with our limits.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll};

use http::Request;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use crate::upstream::connect::{OriginSocket, OriginStream};

/// The limit on the headers of a response.
const MAX_HEADERS: usize = 256;
/// The limit on 1xx responses before the final one.
const MAX_INTERIM_RESPONSES: u32 = 48;
/// The size of a response's headers that needs no more memory than a fetch has paid for.
const USUAL_HEAD_SIZE: usize = 16 << 10;

/// hyper's state for one connection, with its buffers.
pub(super) struct Http1 {
    pub(super) sender: http1::SendRequest<String>,
    pub(super) driver: http1::Connection<TokioIo<LimitedStream>, String>,
    head: Head,
}

/// What has come so far ahead of the current response's body.
#[derive(Clone, Default)]
pub(super) struct Head(Arc<HeadState>);

/// What the clones of a [`Head`] share.
#[derive(Default)]
struct HeadState {
    interim_responses: AtomicU32,
    /// `None` once the headers are whole.
    bytes: Mutex<Option<usize>>,
    is_too_costly: AtomicBool,
}

/// A stream as hyper reads it: in bounded pieces, and no further after a flood of 1xx responses, or
/// headers that there is no memory for.
pub(super) struct LimitedStream {
    stream: OriginStream,
    socket: OriginSocket,
    head: Head,
    /// For what hyper's buffer has grown to, to hold large headers.
    charge: Charge,
}

impl Http1 {
    pub(super) async fn start(
        stream: OriginStream,
        socket: OriginSocket,
        memory: &Memory,
    ) -> hyper::Result<Self> {
        let head = Head::default();
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(LimitedStream {
                stream,
                socket,
                head: head.clone(),
                charge: memory.charge(Use::Fetches, 0),
            }))
            .await?;
        Ok(Self {
            sender,
            driver,
            head,
        })
    }

    /// Starts to watch what comes ahead of the body that a request gets.
    pub(super) fn watch_head(&self, request: &mut Request<String>) -> Head {
        self.head.0.interim_responses.store(0, Relaxed);
        *self.head.0.bytes.lock() = Some(0);
        let state = Arc::clone(&self.head.0);
        hyper::ext::on_informational(request, move |_| {
            state.interim_responses.fetch_add(1, Relaxed);
        });
        self.head.clone()
    }

    /// The stream, without hyper's buffers. `None` if they hold bytes that nobody asked for.
    pub(super) fn into_stream(self) -> Option<OriginStream> {
        let parts = self.driver.into_parts();
        parts
            .read_buf
            .is_empty()
            .then(|| parts.io.into_inner().stream)
    }
}

impl Head {
    /// Ends the watch. Gives the reason if the stream was cut.
    pub(super) fn end(&self) -> Option<Refusal> {
        *self.0.bytes.lock() = None;
        self.refusal()
    }

    fn refusal(&self) -> Option<Refusal> {
        if self.0.interim_responses.load(Relaxed) > MAX_INTERIM_RESPONSES {
            return Some(Refusal::Protocol("too many 1xx responses".into()));
        }
        (self.0.is_too_costly.load(Relaxed)).then_some(Refusal::Evicted)
    }
}

impl AsyncRead for LimitedStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let mut head_bytes = this.head.0.bytes.lock();
        let limit = this.socket.read_limit();
        // One read may hold the start of the body too.
        if let Some(bytes) = head_bytes.filter(|&bytes| bytes > USUAL_HEAD_SIZE + limit as usize) {
            this.charge.resize(this.charge.bytes().max(2 * bytes));
            let has_room = this.charge.memory().has_room_for_request();
            this.head.0.is_too_costly.store(!has_room, Relaxed);
        }
        if this.head.refusal().is_some() {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buffer.filled().len();
        let read = Pin::new(&mut (&mut this.stream).take(limit)).poll_read(cx, buffer);
        if let Some(bytes) = &mut *head_bytes {
            *bytes += buffer.filled().len() - before;
        }
        read
    }
}

impl AsyncWrite for LimitedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
