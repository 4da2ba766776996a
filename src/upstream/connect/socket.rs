//! A TCP connection to an origin or an egress proxy.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};
use tracing::trace;

use crate::net::{Descriptor, DescriptorBudget};

/// A stream of bytes: a socket, under as many layers of TLS as its route needs.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// The outermost layer of a connection.
pub(crate) type OriginStream = Box<dyn Stream>;

/// A handle to a socket, which closes with the last one. One handle lies under TLS and hyper, and
/// another sets the socket's options.
#[derive(Clone)]
pub(crate) struct OriginSocket(Arc<SharedSocket>);

/// What the handles of a socket share.
struct SharedSocket {
    /// `None` only if a move has failed.
    stream: Mutex<Option<TcpStream>>,
    peer: SocketAddr,
    _descriptor: Descriptor,
}

impl OriginSocket {
    pub(crate) async fn connect(
        peer: SocketAddr,
        descriptors: &Arc<DescriptorBudget>,
    ) -> io::Result<Self> {
        loop {
            let (socket, descriptor) = descriptors.open(|| match peer {
                SocketAddr::V4(_) => TcpSocket::new_v4(),
                SocketAddr::V6(_) => TcpSocket::new_v6(),
            })?;
            let stream = match socket.connect(peer).await {
                // The kernel gives up after two minutes, and the caller's limit may be longer.
                Err(error) if error.kind() == io::ErrorKind::TimedOut => continue,
                stream => stream.inspect_err(
                    |error| trace!(step = "connect", address = %peer, "{peer} failed: {error}"),
                )?,
            };
            trace!(step = "connect", address = %peer, "{peer}");
            stream.set_nodelay(true)?;
            return Ok(Self(Arc::new(SharedSocket {
                stream: Some(stream).into(),
                peer,
                _descriptor: descriptor,
            })));
        }
    }

    pub(crate) fn peer(&self) -> SocketAddr {
        self.0.peer
    }

    /// Ends the kernel's tuning of the receive buffer, for good.
    pub(crate) fn fix_buffer(&self, size: usize) -> io::Result<()> {
        // The kernel doubles the size, for its own overhead.
        self.with(|stream| SockRef::from(&*stream).set_recv_buffer_size(size / 2))?
    }

    pub(crate) fn buffer_size(&self) -> io::Result<usize> {
        self.with(|stream| SockRef::from(&*stream).recv_buffer_size())?
    }

    /// Makes the connection fail if the peer's kernel does not acknowledge what is sent in time.
    pub(crate) fn limit_wait_for_ack(&self, limit: Duration) -> io::Result<()> {
        self.with(|stream| SockRef::from(&*stream).set_tcp_user_timeout(Some(limit)))?
    }

    /// Makes the current runtime watch the socket. It fails if the peer has closed or spoken.
    pub(crate) fn move_here(&self) -> io::Result<()> {
        let mut held = self.0.stream.lock();
        let stream = held.take().ok_or(io::ErrorKind::NotConnected)?.into_std()?;
        // The new runtime would not know of either until after the request has been sent.
        if !stream
            .peek(&mut [0])
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        {
            return Err(io::ErrorKind::NotConnected.into());
        }
        *held = Some(TcpStream::from_std(stream)?);
        Ok(())
    }

    fn with<T>(&self, act: impl FnOnce(Pin<&mut TcpStream>) -> T) -> io::Result<T> {
        let mut stream = self.0.stream.lock();
        let stream = stream.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        Ok(act(Pin::new(stream)))
    }
}

impl AsyncRead for OriginSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_read(cx, out))?
    }
}

impl AsyncWrite for OriginSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write(cx, bytes))?
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.with(|stream| match slices {
            [only] => stream.poll_write(cx, only),
            _ => stream.poll_write_vectored(cx, slices),
        })?
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Does nothing, since the socket is closed right afterwards.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
