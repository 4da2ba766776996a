//! A client's socket, which tells its `Activity` of reads and of blocked writes.

use std::io::{self, IoSlice};
use std::mem::{self, MaybeUninit};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;
use super::bounds::BUFFER_SIZE;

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
}

impl<S: ClientStream> InstrumentedStream<S> {
    pub(crate) fn new(stream: S, activity: Activity) -> Self {
        Self {
            stream,
            activity,
            is_blocked: false,
            was_shut_down: false,
            has_read: false,
            has_pending_read: false,
            read_ahead: Vec::new(),
        }
    }

    /// Reads ahead, to notice a client that has closed. hyper would not: it stops reading when a
    /// request has a body, or another request behind it.
    fn poll_for_close(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        while self.read_ahead.len() < BUFFER_SIZE as usize {
            let mut buffer = [MaybeUninit::uninit(); 1024];
            let mut buffer = ReadBuf::uninit(&mut buffer);
            match Pin::new(&mut self.stream).poll_read(cx, &mut buffer)? {
                Poll::Pending => break,
                Poll::Ready(()) if buffer.filled().is_empty() => {
                    return Err(io::ErrorKind::BrokenPipe.into());
                }
                Poll::Ready(()) => self.read_ahead.extend_from_slice(buffer.filled()),
            }
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    fn note_write<T>(&mut self, written: Poll<T>) -> Poll<T> {
        if self.is_blocked != written.is_pending() {
            self.is_blocked = written.is_pending();
            self.activity.note_write(self.is_blocked);
        }
        written
    }
}

impl<S: ClientStream> Drop for InstrumentedStream<S> {
    /// Resets the connection of an HTTP/1.0 client, such as nginx by default, unless it was shut
    /// down in order. A plain close would mark an aborted body as complete.
    fn drop(&mut self) {
        if !self.was_shut_down && self.activity.body_may_end_at_close() {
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
            self.activity.note_read();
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
        self.note_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !mem::take(&mut self.has_pending_read) && self.activity.is_serving_http1() {
            self.poll_for_close(cx)?;
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.was_shut_down {
            ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
            self.was_shut_down = true;
        }
        // The lingering close: read and discard until the client closes. An HTTP/2 client sends
        // while it reads, and one whose headers were refused is still sending them. If that met a
        // closed socket, the kernel would reset the connection and drop the end of the response.
        while self.activity.is_multiplexed() || self.has_read && self.activity.awaits_headers() {
            let mut ignored = [0; 1024];
            let mut ignored = ReadBuf::new(&mut ignored);
            if ready!(Pin::new(&mut self.stream).poll_read(cx, &mut ignored)).is_err()
                || ignored.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
