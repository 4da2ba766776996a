//! hyper's HTTP/1.1 client on one stream, with our limits.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll};

use http::Request;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::upstream::connect::OriginStream;

/// The limit on the headers of a response.
const MAX_HEADERS: usize = 256;
/// The limit on 1xx responses before the final one.
const MAX_INTERIM_RESPONSES: u32 = 48;
/// The limit on one read. hyper doubles its buffer each time that a read fills it, up to its limit
/// on a response's headers. Reads short of 128 KiB stop it there. This size also fits in two of the
/// kernel's largest packets, so passing it on leaves no third one of a few bytes. Twice as much
/// would save up to a tenth of the CPU on large bodies, but take a third more memory.
const MAX_READ_SIZE: u64 = 126 << 10;
/// The same under TLS, where larger reads save no CPU.
const MAX_TLS_READ_SIZE: u64 = 63 << 10;

/// hyper's state for one connection, with its buffers.
pub(super) struct Http1 {
    pub(super) sender: http1::SendRequest<String>,
    pub(super) driver: http1::Connection<TokioIo<LimitedStream>, String>,
    interim: InterimCount,
}

/// The number of 1xx responses to the current request.
#[derive(Clone, Default)]
pub(super) struct InterimCount(Arc<AtomicU32>);

/// A stream as hyper reads it: in bounded pieces, and no further after a flood of 1xx responses.
pub(super) struct LimitedStream {
    stream: OriginStream,
    max_read_size: u64,
    interim: InterimCount,
}

impl Http1 {
    pub(super) async fn start(stream: OriginStream, is_tls: bool) -> hyper::Result<Self> {
        let interim = InterimCount::default();
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(LimitedStream {
                stream,
                max_read_size: if is_tls {
                    MAX_TLS_READ_SIZE
                } else {
                    MAX_READ_SIZE
                },
                interim: interim.clone(),
            }))
            .await?;
        Ok(Self {
            sender,
            driver,
            interim,
        })
    }

    /// Starts to count the 1xx responses to a request.
    pub(super) fn count_interim(&self, request: &mut Request<String>) -> InterimCount {
        self.interim.0.store(0, Relaxed);
        let count = self.interim.clone();
        hyper::ext::on_informational(request, move |_| _ = count.0.fetch_add(1, Relaxed));
        self.interim.clone()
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

impl InterimCount {
    pub(super) fn is_over_limit(&self) -> bool {
        self.0.load(Relaxed) > MAX_INTERIM_RESPONSES
    }
}

impl AsyncRead for LimitedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.interim.is_over_limit() {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let limit = self.max_read_size;
        Pin::new(&mut (&mut self.stream).take(limit)).poll_read(cx, buffer)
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
