//! One connection to an origin. It has no task of its own: whoever holds it polls it.

use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame};
use hyper::body::Incoming;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::{self, Handle};
use tokio::time::Instant;

use super::http1::Http1;
use super::wakeup::WakeRelay;
use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use crate::upstream::connect::{Dialled, MIN_READ_SIZE, OriginSocket, OriginStream};
use crate::upstream::failure;
use crate::upstream::origin::{Origin, Peer};
use crate::upstream::tls::SessionKey;

/// The limit on the size of a read. Twice as much would save up to a tenth of the CPU on large bodies,
/// but take a third more memory. Under TLS, reads of over half of it save nothing.
const MAX_READ_SIZE: usize = 128 << 10;
/// The bytes that an idle connection takes, in the kernel too, and those that TLS adds.
const IDLE_COST: usize = 4 << 10;
const IDLE_TLS_COST: usize = 12 << 10;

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
    relay: WakeRelay,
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

/// Why a request got no response.
pub(crate) struct SendError {
    pub(crate) cause: Refusal,
    /// Whether the connection was closed or had died, so that a new one may do better.
    pub(crate) is_lost: bool,
}

impl OriginConnection {
    pub(crate) fn new(origin: Origin, dialled: Dialled, memory: &Memory) -> Self {
        Self {
            origin,
            peer: dialled.peer,
            address_expires: dialled.address_expires,
            times_pooled: 0,
            resumed: dialled.link.resumed,
            is_retired: false,
            socket: dialled.link.socket,
            ack_limit: None,
            runtime: Handle::current().id(),
            transport: Transport::Bare(dialled.link.stream),
            relay: WakeRelay::new(),
            buffers: memory.charge(Use::Fetches, 0),
        }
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
        IDLE_COST + usize::from(self.origin.is_https) * IDLE_TLS_COST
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
        if self.buffers.bytes() > 0 && !self.buffers.memory().is_roomy() {
            self.shrink();
        }
        self.relay.reset();
        let mut http = self.take_http().await.ok_or_else(|| SendError {
            cause: Refusal::Protocol("connection closed before message completed".into()),
            is_lost: true,
        })?;
        let head = http.watch_head(&mut request);
        let mut response = pin!(http.sender.send_request(request));
        self.transport = Transport::Http(http);
        let response = poll_fn(|cx| {
            self.relay.drive(cx, |cx| {
                self.transport.poll(cx);
                response.as_mut().poll(cx)
            })
        });
        let response = response.await;
        if let Some(cause) = head.end() {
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
        cx: &Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        self.relay
            .drive(cx, |cx| match Pin::new(&mut *body).poll_frame(cx) {
                Poll::Pending => {
                    self.transport.poll(cx);
                    Pin::new(&mut *body).poll_frame(cx)
                }
                frame => frame,
            })
    }

    /// Whether the connection can take a request. If so, `waker` is woken when that may have
    /// changed.
    pub(super) fn watch(&mut self, waker: &Waker) -> bool {
        let _: Poll<()> = self.relay.drive(&Context::from_waker(waker), |cx| {
            self.transport.poll(cx);
            Poll::Pending
        });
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
        self.relay.reset();
        self.buffers.resize(0);
        self.socket.set_read_size(MIN_READ_SIZE);
        self.transport = match mem::replace(&mut self.transport, Transport::Closed) {
            Transport::Http(http) => http
                .into_stream()
                .map_or(Transport::Closed, Transport::Bare),
            other => other,
        };
    }

    /// Closes an idle connection with TLS's `close_notify`, without which some servers forget the
    /// session.
    pub(crate) fn close(mut self) {
        self.shrink();
        if let Transport::Bare(stream) = &mut self.transport {
            let _ = Pin::new(stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
        }
    }

    /// hyper's state, on the current runtime. `None` if the connection has closed.
    async fn take_http(&mut self) -> Option<Box<Http1>> {
        let has_moved = mem::replace(&mut self.runtime, Handle::current().id()) != self.runtime;
        if has_moved {
            self.shrink();
        }
        match mem::replace(&mut self.transport, Transport::Closed) {
            Transport::Http(http) => Some(http),
            Transport::Bare(stream) => {
                if has_moved {
                    self.socket.move_here().ok()?;
                }
                let start = Http1::start(stream, self.socket.clone(), self.buffers.memory());
                Some(Box::new(Box::pin(start).await.ok()?))
            }
            Transport::Closed => None,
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
