//! A client's socket, which tells its `Activity` of reads and of blocked writes, and bounds what the
//! kernel queues.

use std::io::{self, IoSlice};
use std::mem::{self, MaybeUninit};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Activity, BUFFER_SIZE};

/// The limit on bytes that the kernel queues unsent, for a slow client and for a fast one. By default it
/// queues megabytes, and asks for more only when a third is gone, so that a slow, steady client would look
/// stalled.
const SLOW_UNSENT_SIZE: usize = 16 << 10;
const FAST_UNSENT_SIZE: usize = 64 << 10;
/// The bytes that a fast client has taken lately, at least.
const FAST_CLIENT_BYTES: usize = 256 << 10;
/// The send buffer that any client may have.
const LEAN_BUFFER_SIZE: usize = 48 << 10;
/// The limit on one that we size ourselves, which most kernels hold a process to.
const MAX_FIXED_BUFFER_SIZE: usize = 416 << 10;

/// A client's TCP or Unix socket.
pub(crate) trait ClientStream:
    AsyncRead + AsyncWrite + AsFd + Unpin + Send + 'static
{
}

impl<S: AsyncRead + AsyncWrite + AsFd + Unpin + Send + 'static> ClientStream for S {}

/// A client's socket that reports its reads and blocked writes to an [`Activity`].
pub(crate) struct InstrumentedStream<S: ClientStream> {
    stream: S,
    activity: Activity,
    is_blocked: bool,
    was_shut_down: bool,
    has_read: bool,
    /// Whether a read has been left waiting since the last flush.
    has_pending_read: bool,
    read_ahead: Vec<u8>,
    unsent_limit: usize,
}

impl<S: ClientStream> InstrumentedStream<S> {
    pub(crate) fn new(stream: S, activity: Activity) -> Self {
        let mut new = Self {
            stream,
            activity,
            is_blocked: false,
            was_shut_down: false,
            has_read: false,
            has_pending_read: false,
            read_ahead: Vec::new(),
            unsent_limit: 0,
        };
        new.limit_unsent(SLOW_UNSENT_SIZE);
        new
    }

    /// Waits for the first bytes. They are still there to be read.
    pub(super) fn poll_start(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        // A probe may close its half right after its request.
        let read = self.read_ahead(cx);
        if self.read_ahead.is_empty() {
            read?;
            return Poll::Pending;
        }
        Poll::Ready(Ok(&self.read_ahead))
    }

    pub(super) fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self.read_ahead(cx) {
            Ok(()) => Poll::Pending,
            Err(_) => Poll::Ready(()),
        }
    }

    /// Notices a client that has closed during a response on HTTP/1.
    fn poll_for_close(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if mem::take(&mut self.has_pending_read) || !self.activity.state().is_serving_http1() {
            return Ok(());
        }
        self.read_ahead(cx)
    }

    /// Reads what has come. It fails if the client has closed.
    fn read_ahead(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        while self.read_ahead.len() < BUFFER_SIZE as usize {
            let mut buffer = [MaybeUninit::uninit(); 1024];
            let mut buffer = ReadBuf::uninit(&mut buffer);
            let read = Pin::new(&mut self.stream).poll_read(cx, &mut buffer)?;
            if read.is_pending() {
                break;
            }
            let bytes = buffer.filled();
            if bytes.is_empty() {
                return Err(io::ErrorKind::BrokenPipe.into());
            }
            self.read_ahead.extend_from_slice(bytes);
            if !self.activity.footprint().note_unparsed(bytes.len()) {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    fn note_write(
        &mut self,
        cx: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if self.is_blocked != written.is_pending() {
            self.is_blocked = written.is_pending();
            self.activity.state().note_write(self.is_blocked);
            if self.is_blocked {
                self.bound_queue();
            } else {
                self.activity.footprint().pay_for_queue(0, 0);
            }
        }
        if self.is_blocked {
            self.poll_for_close(cx)?;
        }
        written
    }

    /// Pays for the kernel's full queue, or else ends its growth. No safe call tells how much the client
    /// has yet to acknowledge, so that is taken to be all that was sent lately.
    fn bound_queue(&mut self) {
        let recent = self.activity.footprint().recent();
        let mut queued = self.unsent_limit.max(recent);
        if recent > FAST_CLIENT_BYTES {
            self.limit_unsent(FAST_UNSENT_SIZE);
        } else {
            self.limit_unsent(SLOW_UNSENT_SIZE);
        }
        let socket = SockRef::from(&self.stream);
        let is_fixed = self.activity.footprint().has_fixed_buffer;
        if is_fixed {
            queued = queued.clamp(LEAN_BUFFER_SIZE, MAX_FIXED_BUFFER_SIZE);
        } else if queued > LEAN_BUFFER_SIZE {
            queued = queued.min(socket.send_buffer_size().unwrap_or(queued));
        }
        let paid = self
            .activity
            .footprint()
            .pay_for_queue(queued, LEAN_BUFFER_SIZE);
        if is_fixed || paid < queued {
            self.activity.footprint().has_fixed_buffer = true;
            // The kernel doubles the size, for its overhead.
            let _ = socket.set_send_buffer_size(paid / 2);
        }
    }

    /// An HTTP/2 client sends while it reads, and one whose headers were refused is still sending them.
    fn client_may_still_send(&self) -> bool {
        let state = self.activity.state();
        state.footprint.is_multiplexed || (self.has_read && state.awaits_headers())
    }

    fn limit_unsent(&mut self, size: usize) {
        if self.unsent_limit == size {
            return;
        }
        self.unsent_limit = size;
        let socket = SockRef::from(&self.stream);
        if socket.set_tcp_notsent_lowat(size as u32).is_err() {
            // All that a Unix socket queues is unsent.
            let _ = socket.set_send_buffer_size(size);
        }
    }
}

impl<S: ClientStream> Drop for InstrumentedStream<S> {
    /// Resets the connection of an HTTP/1.0 client, such as nginx by default, unless it was shut
    /// down in order. A plain close would mark an aborted body as complete.
    fn drop(&mut self) {
        if !self.was_shut_down && self.activity.state().body_may_end_at_close {
            let _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}

impl<S: ClientStream> AsyncRead for InstrumentedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = if self.read_ahead.is_empty() {
            Pin::new(&mut self.stream).poll_read(cx, buffer)
        } else {
            let length = self.read_ahead.len().min(buffer.remaining());
            buffer.put_slice(self.read_ahead.drain(..length).as_slice());
            Poll::Ready(Ok(()))
        };
        self.has_pending_read = read.is_pending();
        if read.is_ready() {
            self.has_read = true;
            let length = buffer.filled().len() - before;
            if !self.activity.state().note_read(length) {
                return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
            }
        }
        read
    }
}

impl<S: ClientStream> AsyncWrite for InstrumentedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.note_write(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.note_write(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_for_close(cx)?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.was_shut_down {
            ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
            self.was_shut_down = true;
        }
        // The lingering close: read and discard until the client closes. Were it to send to a closed
        // socket, the kernel would reset the connection and drop the end of the response.
        while self.client_may_still_send() {
            let mut ignored = [0; 1024];
            let mut ignored = ReadBuf::new(&mut ignored);
            let read = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut ignored));
            if read.is_err() || ignored.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
