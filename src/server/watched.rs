//! A reader's socket, which tells its `Activity` of reads and of blocked writes.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;

pub(super) trait Stream: AsyncRead + AsyncWrite + AsFd + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + AsFd + Unpin + Send + 'static> Stream for S {}

pub(super) struct Watched<S: Stream> {
    stream: S,
    activity: Activity,
    is_blocked: bool,
    was_shut_down: bool,
}

impl<S: Stream> Watched<S> {
    pub(super) fn new(stream: S, activity: Activity) -> Self {
        Self {
            stream,
            activity,
            is_blocked: false,
            was_shut_down: false,
        }
    }

    fn note_write<T>(&mut self, written: Poll<T>) -> Poll<T> {
        if self.is_blocked != written.is_pending() {
            self.is_blocked = written.is_pending();
            self.activity.note_write(self.is_blocked);
        }
        written
    }
}

impl<S: Stream> Drop for Watched<S> {
    /// To an HTTP/1.0 reader, as nginx is by default, an orderly close would mark a cut
    /// body as whole. It gets a reset.
    fn drop(&mut self) {
        if !self.was_shut_down && self.activity.body_may_end_at_close() {
            let _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}

impl<S: Stream> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if read.is_ready() {
            self.activity.note_read();
        }
        read
    }
}

impl<S: Stream> AsyncWrite for Watched<S> {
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
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.was_shut_down {
            ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
            self.was_shut_down = true;
        }
        // An HTTP/2 reader talks while it reads. If that met a closed socket, the kernel
        // would reset the connection and drop the end of a download, so we hear it out.
        while self.activity.is_multiplexed() {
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
