//! The byte stream to an origin: a socket, under as many layers of TLS as its route needs.

use tokio::io::{AsyncRead, AsyncWrite};

use super::socket::OriginSocket;
use crate::upstream::tls::TlsStream;

/// A stream that rests on an [`OriginSocket`].
pub(crate) trait Layer: AsyncRead + AsyncWrite + Unpin + Send {
    fn socket(&mut self) -> &mut OriginSocket;
}

/// The outermost layer of a connection.
pub(crate) type OriginStream = Box<dyn Layer>;

impl Layer for OriginSocket {
    fn socket(&mut self) -> &mut OriginSocket {
        self
    }
}

impl Layer for TlsStream<OriginStream> {
    fn socket(&mut self) -> &mut OriginSocket {
        self.inner.socket()
    }
}
