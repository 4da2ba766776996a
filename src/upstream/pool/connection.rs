//! One connection to an origin: hyper's HTTP/1.1 client on one stream, with our limits.
//!
//! It has no task of its own. Whoever holds it polls it, which saves a hand-off for each message.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;
use std::{io, mem};

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::runtime::{self, Handle};
use tokio::time::Instant;

use crate::admission::Peer;
use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use crate::upstream::connect::{Link, MIN_READ_SIZE, OriginSocket, OriginStream, Route};
use crate::upstream::failure;
use crate::upstream::origin::Origin;
use crate::upstream::tls::SessionKey;

/// The limit on the size of a read. Twice as much would save up to a tenth of the CPU on large bodies,
/// but take a third more memory. Under TLS, reads of over half of it save nothing.
const MAX_READ_SIZE: usize = 128 << 10;
/// The bytes that an idle connection takes, in the kernel too, and those that TLS adds.
const IDLE_COST: usize = 4 << 10;
const IDLE_TLS_COST: usize = 12 << 10;
/// The limit on the headers of a response.
const MAX_HEADERS: usize = 256;
/// The limit on 1xx responses before the final one.
const MAX_INTERIM_RESPONSES: u32 = 48;
/// The size of a response's headers that needs no more memory than a fetch has paid for.
const USUAL_HEAD_SIZE: usize = 16 << 10;

/// A connection, and what is known of its origin.
pub(crate) struct OriginConnection {
    pub(crate) origin: Origin,
    pub(crate) peer: Peer,
    /// When to check again that the name which was dialled still has the socket's peer.
    pub(crate) address_expires: Option<Instant>,
    /// How often it has been through the pool, where the origin may have closed it.
    pub(crate) times_pooled: u32,
    /// The server whose TLS session it has resumed, until the first request is sent.
    pub(crate) resumed: Option<Box<SessionKey>>,
    /// Whether it closes after its current response.
    pub(crate) is_retired: bool,
    pub(crate) socket: OriginSocket,
    ack_limit: Option<Duration>,
    /// The runtime that watches its socket.
    pub(super) runtime: runtime::Id,
    transport: Transport,
    /// For what its buffers have grown to, beyond the smallest read.
    buffers: Charge,
}

/// What is left of a connection, from the most to the least.
enum Transport {
    Http(Box<Http1>),
    /// Between requests, without hyper's buffers.
    Bare(OriginStream),
    Closed,
}

/// hyper's state for one connection, with its buffers.
struct Http1 {
    sender: http1::SendRequest<String>,
    driver: http1::Connection<TokioIo<LimitedStream>, String>,
    head: Arc<Mutex<Head>>,
}

/// What has come so far ahead of the current response's body.
#[derive(Default)]
struct Head {
    interim_responses: u32,
    /// `None` once the headers are whole.
    bytes: Option<usize>,
    is_too_costly: bool,
}

/// A stream as hyper reads it: in bounded pieces, and no further after a flood of 1xx responses, or
/// headers that there is no memory for.
struct LimitedStream {
    stream: OriginStream,
    socket: OriginSocket,
    head: Arc<Mutex<Head>>,
    /// For what hyper's buffer has grown to, to hold large headers.
    charge: Charge,
}

/// Why a request got no response.
pub(crate) struct SendError {
    pub(crate) cause: Refusal,
    /// Whether the connection was closed or had died, so that a new one may do better.
    pub(crate) is_lost: bool,
}

impl OriginConnection {
    pub(crate) fn new(origin: Origin, link: Link, route: &Route, memory: &Memory) -> Box<Self> {
        Box::new(Self {
            origin,
            peer: route.peer(link.socket.peer().ip()),
            address_expires: route.expires,
            times_pooled: 0,
            resumed: link.resumed,
            is_retired: false,
            socket: link.socket,
            ack_limit: None,
            runtime: Handle::current().id(),
            transport: Transport::Bare(link.stream),
            buffers: memory.charge(Use::Fetches, 0),
        })
    }

    /// Sets the size of the next reads, or else the largest that memory allows.
    pub(crate) fn set_read_size(&mut self, wanted: usize) {
        // TLS has a buffer of its own, beside hyper's.
        let buffers = if self.origin.is_https { 2 } else { 1 };
        let size = 1 << wanted.clamp(MIN_READ_SIZE, MAX_READ_SIZE / buffers).ilog2();
        let cost = buffers * (size - MIN_READ_SIZE);
        self.buffers.try_resize(cost.max(self.buffers.bytes()));
        let paid = MIN_READ_SIZE + self.buffers.bytes() / buffers;
        self.socket.set_read_size(size.min(paid));
    }

    /// The bytes that it takes while it is idle, apart from its buffers.
    pub(super) fn idle_cost(&self) -> usize {
        if self.origin.is_https {
            IDLE_COST + IDLE_TLS_COST
        } else {
            IDLE_COST
        }
    }

    /// Makes a request fail if the peer's kernel does not acknowledge it in time.
    pub(crate) fn limit_wait_for_ack(&mut self, limit: Duration) {
        if self.ack_limit.replace(limit) != Some(limit) {
            // Without it, a dead connection costs its request, and the pool's others are closed.
            let _ = self.socket.limit_wait_for_ack(limit);
        }
    }

    pub(crate) async fn send(
        &mut self,
        mut request: Request<String>,
    ) -> Result<Response<Incoming>, SendError> {
        self.prepare().await;
        let Transport::Http(http) = &mut self.transport else {
            return Err(SendError {
                cause: Refusal::Protocol("connection closed before message completed".into()),
                is_lost: true,
            });
        };
        let head = Arc::clone(&http.head);
        *head.lock() = Head {
            bytes: Some(0),
            ..Head::default()
        };
        let counted = Arc::clone(&head);
        hyper::ext::on_informational(&mut request, move |_| counted.lock().interim_responses += 1);
        let mut response = pin!(http.sender.send_request(request));
        let response = poll_fn(|cx| {
            self.transport.poll(cx);
            response.as_mut().poll(cx)
        })
        .await;

        let mut head = head.lock();
        head.bytes = None;
        if let Some(cause) = head.refusal() {
            let is_lost = false;
            return Err(SendError { cause, is_lost });
        }
        response.map_err(|error| SendError {
            cause: failure::of_exchange(&error),
            is_lost: failure::is_lost(&error),
        })
    }

    /// Polls for the next frame of the body that `send` has given.
    pub(crate) fn poll_frame(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) {
            return Poll::Ready(frame);
        }
        self.transport.poll(cx);
        Pin::new(body).poll_frame(cx)
    }

    /// Whether the connection can take a request. If so, `waker` is woken when that may have
    /// changed.
    pub(super) fn watch(&mut self, waker: &Waker) -> bool {
        self.transport.poll(&mut Context::from_waker(waker));
        self.is_reusable()
    }

    pub(crate) fn is_open(&self) -> bool {
        !matches!(self.transport, Transport::Closed)
    }

    /// Whether the connection is between requests, and open as far as is known.
    pub(super) fn is_reusable(&self) -> bool {
        match &self.transport {
            Transport::Http(http) => http.sender.is_ready(),
            Transport::Bare(_) => true,
            Transport::Closed => false,
        }
    }

    /// Frees hyper's buffers, which are most of an idle connection's memory. `watch` must follow.
    pub(super) fn shrink(&mut self) {
        self.buffers.resize(0);
        self.socket.set_read_size(MIN_READ_SIZE);
        match mem::replace(&mut self.transport, Transport::Closed) {
            Transport::Http(http) => {
                let parts = http.driver.into_parts();
                // Bytes that nobody asked for end it.
                if parts.read_buf.is_empty() {
                    self.transport = Transport::Bare(parts.io.into_inner().stream);
                }
            }
            other => self.transport = other,
        }
    }

    /// Closes an idle connection with TLS's `close_notify`, without which some servers forget the
    /// session.
    pub(crate) fn close(mut self) {
        self.shrink();
        if let Transport::Bare(stream) = &mut self.transport {
            let _ = Pin::new(stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
        }
    }

    /// Sets up hyper's state on the current runtime, unless the connection has closed.
    async fn prepare(&mut self) {
        let runtime = Handle::current().id();
        let has_moved = self.runtime != runtime;
        self.runtime = runtime;
        if has_moved || (self.buffers.bytes() > 0 && !self.buffers.memory().is_roomy()) {
            self.shrink();
        }
        if has_moved && self.socket.move_here().is_err() {
            self.transport = Transport::Closed;
        }
        match mem::replace(&mut self.transport, Transport::Closed) {
            Transport::Http(http) => {
                self.transport = Transport::Http(http);
                // This task takes the place of the pool's waker, which the request would wake.
                poll_fn(|cx| {
                    self.transport.poll(cx);
                    Poll::Ready(())
                })
                .await;
            }
            Transport::Bare(stream) => {
                let start = Http1::start(stream, self.socket.clone(), self.buffers.memory());
                if let Ok(http) = Box::pin(start).await {
                    self.transport = Transport::Http(Box::new(http));
                }
            }
            Transport::Closed => {}
        }
    }
}

impl Transport {
    /// Does what reading and writing there is to do, and notes if the connection has ended.
    fn poll(&mut self, cx: &mut Context<'_>) {
        let has_ended = match self {
            // An error reaches the response or its body.
            Self::Http(http) => Pin::new(&mut http.driver).poll(cx).is_ready(),
            // Bytes that nobody asked for end it too.
            Self::Bare(stream) => Pin::new(stream)
                .poll_read(cx, &mut ReadBuf::new(&mut [0]))
                .is_ready(),
            Self::Closed => false,
        };
        if has_ended {
            *self = Self::Closed;
        }
    }
}

impl Http1 {
    async fn start(
        stream: OriginStream,
        socket: OriginSocket,
        memory: &Memory,
    ) -> hyper::Result<Self> {
        let head = Arc::default();
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(LimitedStream {
                stream,
                socket,
                head: Arc::clone(&head),
                charge: memory.charge(Use::Fetches, 0),
            }))
            .await?;
        Ok(Self {
            sender,
            driver,
            head,
        })
    }
}

impl Head {
    /// The reason to read no further, if there is one.
    fn refusal(&self) -> Option<Refusal> {
        if self.interim_responses > MAX_INTERIM_RESPONSES {
            return Some(Refusal::Protocol("too many 1xx responses".into()));
        }
        self.is_too_costly.then_some(Refusal::Evicted)
    }
}

impl AsyncRead for LimitedStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let mut head = this.head.lock();
        let limit = this.socket.read_limit();
        // One read may hold the start of the body too.
        if let Some(bytes) = head.bytes
            && bytes > USUAL_HEAD_SIZE + limit as usize
        {
            this.charge.resize(this.charge.bytes().max(2 * bytes));
            head.is_too_costly = !this.charge.memory().has_room_for_request();
        }
        if head.refusal().is_some() {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut (&mut this.stream).take(limit)).poll_read(cx, buffer))?;
        if let Some(bytes) = &mut head.bytes {
            *bytes += buffer.filled().len() - before;
        }
        Poll::Ready(Ok(()))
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
