//! A TCP connection to an origin or an egress proxy.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};
use tracing::trace;

use super::buffer::ReceiveBuffer;
use crate::memory::Memory;
use crate::net::{Descriptor, DescriptorBudget};

/// The size of a read, unless a larger one has been paid for. hyper's buffer starts with this size.
pub(crate) const MIN_READ_SIZE: usize = 8 << 10;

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
    buffer: Mutex<ReceiveBuffer>,
    read_size: AtomicUsize,
    _descriptor: Descriptor,
}

impl OriginSocket {
    pub(crate) async fn connect(
        peer: SocketAddr,
        descriptors: &Arc<DescriptorBudget>,
        memory: &Memory,
    ) -> io::Result<Self> {
        loop {
            let (socket, descriptor) = descriptors.open(|| match peer {
                SocketAddr::V4(_) => TcpSocket::new_v4(),
                SocketAddr::V6(_) => TcpSocket::new_v6(),
            })?;
            let buffer = ReceiveBuffer::of(SockRef::from(&socket), memory)?;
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
                buffer: buffer.into(),
                read_size: MIN_READ_SIZE.into(),
                _descriptor: descriptor,
            })));
        }
    }

    pub(crate) fn peer(&self) -> SocketAddr {
        self.0.peer
    }

    pub(crate) fn buffer(&self) -> MutexGuard<'_, ReceiveBuffer> {
        self.0.buffer.lock()
    }

    /// Does [`ReceiveBuffer::follow`].
    pub(crate) fn follow_buffer(&self, fillable: usize, enough: Option<usize>) -> io::Result<bool> {
        self.with(|stream| (self.buffer()).follow(SockRef::from(&*stream), fillable, enough))?
    }

    /// The limit on one read, for each layer that rests on the socket.
    ///
    /// hyper doubles its buffer each time that a read fills it, so a read stays just short of its size.
    /// At 128 KiB it then also fits in two of the kernel's largest packets.
    pub(crate) fn read_limit(&self) -> u64 {
        let size = self.0.read_size.load(Relaxed);
        (size - size / 64) as u64
    }

    pub(crate) fn set_read_size(&self, size: usize) {
        self.0.read_size.store(size, Relaxed);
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
        let limit = self.read_limit();
        self.with(|stream| Pin::new(&mut stream.take(limit)).poll_read(cx, out))?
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
