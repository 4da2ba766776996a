//! A TCP connection to an origin or an egress proxy, and the memory that it takes in the kernel.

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

use crate::memory::{Charge, Memory, Use};
use crate::net::{Descriptor, DescriptorBudget};

/// The size of a read, unless a larger one has been paid for. hyper's buffer starts with this size.
pub(crate) const MIN_READ_SIZE: usize = 8 << 10;
/// The receive buffer that each fetch has paid for by its start. Like all sizes of those, it includes
/// the kernel's overhead.
pub(crate) const LEAN_BUFFER_SIZE: usize = 48 << 10;
/// The receive buffer that Linux starts with.
const DEFAULT_BUFFER_SIZE: usize = 128 << 10;
const DEFAULT_EXTRA_SIZE: usize = DEFAULT_BUFFER_SIZE - LEAN_BUFFER_SIZE;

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

/// The kernel's receive buffer for an origin, which a container is charged for.
///
/// A long link needs megabytes in flight, so the kernel grows a buffer while it is read quickly, and
/// a slow client then leaves it full. A process cannot limit that growth, only end it for good. So a
/// buffer pays for each step, and is fixed when it cannot, or when its client has proved to be slow.
pub(crate) struct ReceiveBuffer {
    /// For what it may hold beyond the lean size.
    extra: Charge,
    fixed_size: Option<usize>,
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
                Err(error) => {
                    trace!(step = "connect", address = %peer, "{peer} failed: {error}");
                    return Err(error);
                }
                Ok(stream) => stream,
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
        self.with(|stream| {
            self.buffer()
                .follow(SockRef::from(&*stream), fillable, enough)
        })?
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
        let peeked = stream.peek(&mut [0]);
        if !peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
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
        self.with(|stream| stream.poll_write_vectored(cx, slices))?
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Does nothing, since the socket is closed right afterwards.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl ReceiveBuffer {
    /// That of a socket which has yet to connect, and so to invite any bytes.
    fn of(socket: SockRef, memory: &Memory) -> io::Result<Self> {
        let mut buffer = Self {
            extra: memory.charge(Use::Sockets, 0),
            fixed_size: None,
        };
        if !buffer.extra.try_resize(DEFAULT_EXTRA_SIZE) {
            buffer.fix(&socket, LEAN_BUFFER_SIZE)?;
        }
        Ok(buffer)
    }

    /// Pays for the buffer of an idle connection. False if a new one would do better, with a lean buffer
    /// now that memory is short, or with one that can grow now that it is not.
    pub(crate) fn suits_a_response(&mut self) -> bool {
        if self.fixed_size.is_some() {
            return !self.extra.memory().is_plentiful();
        }
        self.extra.try_resize(DEFAULT_EXTRA_SIZE)
    }

    pub(crate) fn note_empty(&mut self) {
        self.extra.resize(0);
    }

    /// Pays after a read for what the buffer has grown to, as far as the rest of the body can fill it.
    /// If that fails, or a smaller size is `enough`, it is fixed. True if this call has fixed it.
    fn follow(
        &mut self,
        socket: SockRef,
        fillable: usize,
        enough: Option<usize>,
    ) -> io::Result<bool> {
        let paid = LEAN_BUFFER_SIZE + self.extra.bytes();
        let smaller = enough.map(|enough| enough.max(LEAN_BUFFER_SIZE));
        let size = match (self.fixed_size, smaller.filter(|&size| size < paid)) {
            (Some(fixed), Some(smaller)) => fixed.min(smaller),
            (None, Some(smaller)) => smaller,
            (Some(fixed), None) if paid <= fixed => return Ok(false),
            (Some(fixed), None) => fixed,
            (None, None) => {
                let size = socket.recv_buffer_size()?.min(fillable);
                if self.extra.try_resize(size.saturating_sub(LEAN_BUFFER_SIZE)) {
                    return Ok(false);
                }
                paid
            }
        };
        let is_new = self.fixed_size != Some(size);
        if is_new {
            self.fix(&socket, size)?;
        }
        // What has come stays until it is read.
        let queued = rustix::io::ioctl_fionread(&*socket)? as usize;
        self.extra.resize(size.max(queued) - LEAN_BUFFER_SIZE);
        Ok(is_new)
    }

    fn fix(&mut self, socket: &SockRef, size: usize) -> io::Result<()> {
        self.fixed_size = Some(size);
        // The kernel doubles the size, for its overhead.
        socket.set_recv_buffer_size(size / 2)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use socket2::{Domain, Socket, Type};

    use super::*;

    const MIB: usize = 1 << 20;

    fn connect(memory: &Memory) -> (ReceiveBuffer, TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let buffer = ReceiveBuffer::of((&socket).into(), memory).unwrap();
        let address = listener.local_addr().unwrap();
        socket.connect(&address.into()).unwrap();
        (buffer, socket.into(), listener.accept().unwrap().0)
    }

    fn size_of(socket: &TcpStream) -> usize {
        SockRef::from(socket).recv_buffer_size().unwrap()
    }

    #[test]
    fn a_buffer_is_left_to_the_kernel_while_memory_is_free_and_fixed_when_it_is_not() {
        let memory = Memory::new(64 * MIB);
        let (mut buffer, ours, _origin) = connect(&memory);
        SockRef::from(&ours).set_recv_buffer_size(100_000).unwrap();
        assert!(!buffer.follow((&ours).into(), MIB, None).unwrap());
        assert_eq!(memory.used(Use::Sockets), 200_000 - LEAN_BUFFER_SIZE);

        let _crowd = memory.charge(Use::Fetches, 32 * MIB);
        SockRef::from(&ours).set_recv_buffer_size(150_000).unwrap();
        assert!(buffer.follow((&ours).into(), MIB, None).unwrap());
        assert_eq!(size_of(&ours), 200_000);
        assert_eq!(size_of(&connect(&memory).1), LEAN_BUFFER_SIZE);
    }

    #[test]
    fn a_slow_clients_buffer_shrinks_and_is_charged_until_it_has_been_read() {
        let memory = Memory::new(64 * MIB);
        let (mut buffer, mut ours, mut origin) = connect(&memory);
        let mut bytes = vec![0; 60_000];
        origin.write_all(&bytes).unwrap();
        while ours.peek(&mut bytes).unwrap() < bytes.len() {}
        assert!(buffer.follow((&ours).into(), MIB, Some(0)).unwrap());
        assert_eq!(size_of(&ours), LEAN_BUFFER_SIZE);
        assert_eq!(memory.used(Use::Sockets), 60_000 - LEAN_BUFFER_SIZE);
        ours.read_exact(&mut bytes).unwrap();
        assert!(!buffer.follow((&ours).into(), MIB, Some(0)).unwrap());
        assert_eq!(memory.used(Use::Sockets), 0);
    }
}
