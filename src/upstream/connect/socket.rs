//! A TCP connection to an origin or an egress proxy.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};
use tokio::runtime::{self, Handle};
use tracing::trace;

use crate::net::{Descriptor, DescriptorBudget};

/// A socket that can move from one worker's runtime to another's.
pub(crate) struct OriginSocket {
    /// `None` only if a move has failed.
    stream: Option<TcpStream>,
    runtime: runtime::Id,
    pub(super) peer: SocketAddr,
    _descriptor: Descriptor,
}

impl OriginSocket {
    pub(super) async fn connect(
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
            return Ok(Self {
                stream: Some(stream),
                runtime: Handle::current().id(),
                peer,
                _descriptor: descriptor,
            });
        }
    }

    pub(crate) fn runtime(&self) -> runtime::Id {
        self.runtime
    }

    /// Makes the current runtime watch the socket. It fails if the peer has closed or spoken.
    pub(crate) fn move_here(&mut self) -> io::Result<()> {
        let stream = self
            .stream
            .take()
            .ok_or(io::ErrorKind::NotConnected)?
            .into_std()?;
        // The new runtime would not know of either until after the request has been sent.
        if !stream
            .peek(&mut [0])
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        {
            return Err(io::ErrorKind::NotConnected.into());
        }
        self.stream = Some(TcpStream::from_std(stream)?);
        self.runtime = Handle::current().id();
        Ok(())
    }

    fn stream(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        Ok(Pin::new(
            self.stream.as_mut().ok_or(io::ErrorKind::NotConnected)?,
        ))
    }
}

impl AsyncRead for OriginSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.get_mut().stream()?.poll_read(cx, out)
    }
}

impl AsyncWrite for OriginSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream()?.poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Does nothing, since the socket is closed right afterwards.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
