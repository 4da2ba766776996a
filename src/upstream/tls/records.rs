//! The bytes of a TLS connection on their way to rustls, one whole record at a time.
//!
//! A body may end at a close that has no `close_notify`, but not inside a record, and rustls gives
//! the same error for both. And given several records, tokio-rustls reports an alert or garbage
//! before the data that came ahead of it.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::client::TlsStream;

/// The size of one read. rustls alone would make a system call for each 4 KiB.
const READ_SIZE: usize = 64 << 10;
/// The limit on what is copied out after a record, so that it does not keep that record's memory.
const MAX_COPIED_REST: usize = 8 << 10;
// RFC 5246, section 6.2.
const HEADER_SIZE: usize = 5;
const MAX_PAYLOAD_SIZE: usize = (16 << 10) + 2048;

/// A stream that carries TLS records, and fails if it ends inside one.
pub(crate) struct RecordStream<S> {
    inner: S,
    /// What has been read ahead. It holds no memory while it is empty.
    unread: Bytes,
    /// How much of that belongs to the record which rustls is being given.
    record_left: usize,
    /// The count of bytes that rustls has been given.
    received: Arc<AtomicUsize>,
}

/// A TLS stream that keeps no buffer for ciphertext while its plaintext waits for a slow client.
///
/// rustls grows that buffer to 32 KiB for each record, and shrinks it only before its next read. So it is
/// made to read at once, from nothing.
pub(crate) struct LeanTlsStream<S>(pub(super) TlsStream<S>);

/// A reader that has no bytes yet.
struct NothingYet;

impl<S> RecordStream<S> {
    pub(crate) fn new(inner: S, received: Arc<AtomicUsize>) -> Self {
        Self {
            inner,
            unread: Bytes::new(),
            record_left: 0,
            received,
        }
    }
}

impl<S: AsyncRead + Unpin> RecordStream<S> {
    /// The size of the next record, once it has all come. Zero if the stream ends before it.
    fn poll_record(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        loop {
            if let Some(size) = record_size(&self.unread)
                && size <= self.unread.len()
            {
                return Poll::Ready(Ok(size));
            }
            let mut space = [MaybeUninit::uninit(); READ_SIZE];
            let mut input = ReadBuf::uninit(&mut space);
            match ready!(Pin::new(&mut self.inner).poll_read(cx, &mut input)) {
                // That is how the stream ends if it is an egress proxy's TLS.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {}
                outcome => outcome?,
            }
            match input.filled() {
                [] if self.unread.is_empty() => return Poll::Ready(Ok(0)),
                [] => {
                    let text = "the connection ended inside a TLS record";
                    return Poll::Ready(Err(io::Error::new(ErrorKind::ConnectionReset, text)));
                }
                more => self.unread = [&self.unread, more].concat().into(),
            }
        }
    }
}

/// The size of the record that the bytes start with. What is no record's header counts as one
/// record, which rustls refuses.
fn record_size(bytes: &[u8]) -> Option<usize> {
    let [kind, version, _, high, low] = *bytes.first_chunk()?;
    match (kind, version, usize::from(u16::from_be_bytes([high, low]))) {
        (20..=24, 3, length @ ..MAX_PAYLOAD_SIZE) => Some(HEADER_SIZE + length),
        _ => Some(HEADER_SIZE),
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for RecordStream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.record_left == 0 {
            this.record_left = ready!(this.poll_record(cx))?;
        }
        let count = this.record_left.min(out.remaining());
        out.put_slice(this.unread.get(..count).unwrap_or_default());
        this.record_left -= count;
        this.received.fetch_add(count, Relaxed);
        this.unread.advance(count);
        if count > 0 && this.record_left == 0 && this.unread.len() < MAX_COPIED_REST {
            this.unread = Bytes::copy_from_slice(&this.unread);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for RecordStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(cx, slices)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

impl Read for NothingYet {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ErrorKind::WouldBlock.into())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for LeanTlsStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.0).poll_read(cx, out))?;
        let _ = self.0.get_mut().1.read_tls(&mut NothingYet);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for LeanTlsStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn an_end_is_clean_only_between_records_however_the_reads_are_cut() {
        let mut wire = Vec::new();
        let mut bounds = vec![0];
        for (kind, length) in [(22, 3), (23, 0), (23, 300), (23, 19), (21, 2)] {
            wire.extend([kind, 3, 3, (length >> 8) as u8, length as u8]);
            wire.extend(vec![23; length]);
            bounds.push(wire.len());
        }
        let mut random = fastrand::Rng::with_seed(1);
        for end in 0..=wire.len() {
            let (first, second) = wire[..end].split_at(random.usize(..=end));
            let whole = *bounds.iter().rfind(|&&bound| bound <= end).unwrap();
            let mut stream = RecordStream::new(AsyncReadExt::chain(first, second), Arc::default());
            let mut passed = Vec::new();
            let mut last = Ok(1);
            while matches!(last, Ok(1..)) {
                let mut limited = (&mut stream).take(1 << random.u8(..10));
                last = limited.read_buf(&mut passed).await;
            }
            assert_eq!(last.is_ok(), whole == end, "{end}");
            assert_eq!(
                (&passed[..], stream.received.load(Relaxed)),
                (&wire[..whole], whole)
            );
        }
    }
}
