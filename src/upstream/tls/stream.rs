//! A TLS connection that holds no buffer while it waits.
//!
//! rustls does all of TLS; this moves its bytes. Under tokio-rustls, rustls keeps a buffer that it
//! grows for each record and then shrinks in place. That left a hole in the heap beside each idle
//! connection, and doubled the pool's memory.

use std::future::poll_fn;
use std::io;
use std::mem::{self, MaybeUninit};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use rustls::HandshakeKind;
use rustls::client::UnbufferedClientConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, UnbufferedStatus};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The limit on one read, and thus on a handshake message. The latter is rustls's own.
const MAX_READ_SIZE: usize = 64 << 10;
/// How much rustls is shown at a time, so that a session is not charged for the body behind it.
const STEP_SIZE: usize = 4 << 10;
/// The limit on one write, which is that on a record.
const MAX_WRITE_SIZE: usize = 16 << 10;
/// The limit on what TLS adds to a write, with a key update before it.
const MAX_WRITE_OVERHEAD: usize = 256;

/// The client's end of a TLS connection over `S`.
pub(crate) struct TlsStream<S> {
    pub(crate) inner: S,
    tls: UnbufferedClientConnection,
    /// The start of a record or of a handshake message, whose rest has yet to come.
    partial: Vec<u8>,
    /// Plaintext that the last read had no room for.
    unread: BytesMut,
    /// Records that `inner` has yet to take.
    unsent: BytesMut,
    /// How the peer has ended the connection: with `close_notify`, or with an error.
    end: Option<Result<(), rustls::Error>>,
    received: Arc<AtomicUsize>,
}

/// What is to be sent once rustls has processed its input.
#[derive(Clone, Copy)]
enum Outgoing<'a> {
    Nothing,
    Data(&'a [u8]),
    CloseNotify,
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsStream<S> {
    /// Makes the handshake. The bytes that rustls is given are counted in `received`.
    pub(super) async fn connect(
        tls: UnbufferedClientConnection,
        inner: S,
        received: Arc<AtomicUsize>,
    ) -> io::Result<Box<Self>> {
        let mut stream = Box::new(Self {
            inner,
            tls,
            partial: Vec::new(),
            unread: BytesMut::new(),
            unsent: BytesMut::new(),
            end: None,
            received,
        });
        stream.queue(Outgoing::Nothing)?;
        poll_fn(|cx| {
            loop {
                let sent = ready!(stream.poll_send(cx));
                if !stream.tls.is_handshaking() {
                    return Poll::Ready(sent);
                }
                stream.check_open().and(sent)?;
                ready!(stream.poll_receive(cx, &mut ReadBuf::new(&mut [])))?;
            }
        })
        .await?;
        Ok(stream)
    }

    pub(super) fn is_resumed(&self) -> bool {
        self.tls.handshake_kind() == Some(HandshakeKind::Resumed)
    }

    /// The version and the cipher suite, as in `TLS 1.3, TLS13_AES_256_GCM_SHA384`.
    pub(super) fn parameters(&self) -> Option<String> {
        let version = self.tls.protocol_version()?.as_str()?;
        let suite = self.tls.negotiated_cipher_suite()?.suite().as_str()?;
        Some(format!(
            "{}, {suite}",
            version.replace('v', " ").replace('_', ".")
        ))
    }

    fn check_open(&self) -> io::Result<()> {
        match &self.end {
            None => Ok(()),
            Some(Ok(())) => Err(io::ErrorKind::UnexpectedEof.into()),
            Some(Err(error)) => Err(io::Error::new(io::ErrorKind::InvalidData, error.clone())),
        }
    }

    /// Reads once, and decrypts all whole records into `out`, and then into `unread`.
    fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut space = [MaybeUninit::uninit(); MAX_READ_SIZE];
        let mut input = ReadBuf::uninit(&mut space);
        if self.partial.len() >= MAX_READ_SIZE {
            self.end = Some(Err(rustls::InvalidMessage::HandshakePayloadTooLarge.into()));
            return Poll::Ready(Ok(()));
        }
        input.put_slice(&self.partial);
        ready!(Pin::new(&mut self.inner).poll_read(cx, &mut input))?;
        let (input, mut start, mut end) = (input.filled_mut(), 0, self.partial.len());
        if end == input.len() {
            let text = "peer closed connection without sending TLS close_notify";
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, text)));
        }
        while end < input.len() && self.end.is_none() {
            let step = STEP_SIZE.min(input.len() - end);
            self.received.fetch_add(step, Relaxed);
            end += step;
            start += self.process(
                input.get_mut(start..end).unwrap_or_default(),
                out,
                Outgoing::Nothing,
            )?;
        }
        self.partial = input.get(start..).unwrap_or_default().to_vec();
        Poll::Ready(Ok(()))
    }

    /// Adds records to `unsent`.
    fn queue(&mut self, outgoing: Outgoing<'_>) -> io::Result<()> {
        self.check_open()?;
        let mut partial = mem::take(&mut self.partial);
        let consumed = self.process(&mut partial, &mut ReadBuf::new(&mut []), outgoing)?;
        self.partial = partial.split_off(consumed.min(partial.len()));
        self.check_open()
    }

    /// Runs rustls until it needs more input. Gives how much of `input` it is done with.
    fn process(
        &mut self,
        input: &mut [u8],
        out: &mut ReadBuf<'_>,
        outgoing: Outgoing<'_>,
    ) -> io::Result<usize> {
        let mut consumed = 0;
        // After the end, only an alert is left to send.
        while self.end.is_none() || self.tls.wants_write() {
            let rest = input.get_mut(consumed..).unwrap_or_default();
            let UnbufferedStatus { discard, state } = self.tls.process_tls_records(rest);
            consumed += discard;
            match state {
                Ok(ConnectionState::ReadTraffic(mut records)) => {
                    while let Some(record) = records.next_record() {
                        let record = record.map_err(io::Error::other)?;
                        consumed += record.discard;
                        let (fitting, rest) = record
                            .payload
                            .split_at(out.remaining().min(record.payload.len()));
                        out.put_slice(fitting);
                        self.unread.extend_from_slice(rest);
                    }
                }
                Ok(ConnectionState::EncodeTlsData(mut record)) => {
                    if let Err(EncodeError::InsufficientSize(size)) = record.encode(&mut []) {
                        append(&mut self.unsent, size.required_size, |space| {
                            record.encode(space)
                        })?;
                    }
                }
                Ok(ConnectionState::TransmitTlsData(records)) => records.done(),
                Ok(ConnectionState::WriteTraffic(mut writer)) => {
                    match outgoing {
                        Outgoing::Nothing => {}
                        Outgoing::Data(data) => {
                            append(&mut self.unsent, data.len() + MAX_WRITE_OVERHEAD, |space| {
                                writer.encrypt(data, space)
                            })?
                        }
                        Outgoing::CloseNotify => {
                            append(&mut self.unsent, MAX_WRITE_OVERHEAD, |space| {
                                writer.queue_close_notify(space)
                            })?
                        }
                    }
                    break;
                }
                Ok(ConnectionState::BlockedHandshake) => break,
                Ok(ConnectionState::PeerClosed | ConnectionState::Closed) => {
                    self.end = Some(Ok(()))
                }
                Ok(_) => return Err(io::ErrorKind::InvalidData.into()),
                Err(error) => self.end = Some(Err(error)),
            }
        }
        Ok(consumed)
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.inner).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => consume(&mut self.unsent, count),
            }
        }
        Pin::new(&mut self.inner).poll_flush(cx)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for TlsStream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, room) = (self.get_mut(), out.remaining());
        let unread = this.unread.get(..room).unwrap_or(&this.unread);
        out.put_slice(unread);
        consume(&mut this.unread, room - out.remaining());
        while room > 0 && out.remaining() == room && this.end != Some(Ok(())) {
            // The peer may wait for a reply to what it has sent. A failure shows in the read.
            let _ = this.poll_send(cx);
            this.check_open()?;
            ready!(this.poll_receive(cx, out))?;
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for TlsStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_send(cx))?;
        let bytes = bytes.get(..MAX_WRITE_SIZE).unwrap_or(bytes);
        self.queue(Outgoing::Data(bytes))?;
        let _ = self.poll_send(cx)?;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send(cx)
    }

    /// Sends `close_notify` if that needs no wait, since the socket is closed right afterwards.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.queue(Outgoing::CloseNotify).is_ok() {
            self.end = Some(Ok(()));
            let _ = self.poll_send(cx);
        }
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

/// Lets `write` add up to `max_size` bytes to a buffer.
fn append<E: std::error::Error + Send + Sync + 'static>(
    buffer: &mut BytesMut,
    max_size: usize,
    write: impl FnOnce(&mut [u8]) -> Result<usize, E>,
) -> io::Result<()> {
    let start = buffer.len();
    buffer.resize(start + max_size, 0);
    let written = write(buffer.get_mut(start..).unwrap_or_default());
    buffer.truncate(start + written.as_ref().unwrap_or(&0));
    written.map(drop).map_err(io::Error::other)
}

/// Takes bytes off the front of a buffer, and frees it when it is empty.
fn consume(buffer: &mut BytesMut, count: usize) {
    match count < buffer.len() {
        true => buffer.advance(count),
        false => *buffer = BytesMut::new(),
    }
}

#[cfg(test)]
mod tests {
    use rustls::pki_types::PrivatePkcs8KeyDer;
    use rustls::{ClientConfig, RootCertStore, ServerConfig, version};
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
    use tokio_rustls::{TlsAcceptor, server};

    use super::*;
    use crate::net;

    /// Both ends of a connection over a pipe of this size, with records of at most that size.
    async fn pair(
        version: &'static rustls::SupportedProtocolVersion,
        (pipe_size, record_size): (usize, usize),
    ) -> (
        Box<TlsStream<DuplexStream>>,
        server::TlsStream<DuplexStream>,
    ) {
        let made = rcgen::generate_simple_self_signed(["img.test".into()]).unwrap();
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        let client = ClientConfig::builder_with_provider(net::tls::provider());
        let client = client
            .with_protocol_versions(&[version])
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let server = ServerConfig::builder_with_provider(net::tls::provider());
        let server = server
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        let mut server = server
            .with_single_cert(vec![made.cert.der().clone()], key.into())
            .unwrap();
        server.max_fragment_size = Some(record_size);
        // Tickets would fill a small pipe before anyone reads it.
        server.send_tls13_tickets = usize::from(pipe_size > 9999);
        let (ours, theirs) = duplex(pipe_size);
        let tls = UnbufferedClientConnection::new(client.into(), "img.test".try_into().unwrap());
        let (client, server) = tokio::join!(
            TlsStream::connect(tls.unwrap(), ours, Arc::default()),
            TlsAcceptor::from(Arc::new(server)).accept(theirs)
        );
        (client.unwrap(), server.unwrap())
    }

    #[tokio::test]
    async fn bytes_arrive_whole_however_records_and_reads_are_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        let content = Vec::from_iter((0..70_000).map(|_| random.u8(..)));
        for version in [&version::TLS12, &version::TLS13] {
            for sizes in [(61, 32), (1000, 16_389), (1 << 20, 100), (1 << 20, 16_389)] {
                let (mut client, mut server) = pair(version, sizes).await;
                let echo = async {
                    let mut request = vec![0; content.len()];
                    server.read_exact(&mut request).await.unwrap();
                    let _ = server.get_mut().1.refresh_traffic_keys();
                    server.write_all(&request).await.unwrap();
                    server.shutdown().await.unwrap();
                };
                let ask = async {
                    client.write_all(&content).await.unwrap();
                    let mut response = Vec::new();
                    while (&mut client)
                        .take(1 << random.u8(..17))
                        .read_buf(&mut response)
                        .await
                        .unwrap()
                        > 0
                    {}
                    response
                };
                assert!(tokio::join!(echo, ask).1 == content, "{sizes:?}");
                let buffers = [
                    client.partial.capacity(),
                    client.unread.capacity(),
                    client.unsent.capacity(),
                ];
                assert_eq!(buffers, [0; 3]);
            }
        }
    }

    #[tokio::test]
    async fn a_write_after_a_key_update_and_a_close_are_understood() {
        let (mut client, mut server) = pair(&version::TLS13, (1 << 20, 16_389)).await;
        server.get_mut().1.refresh_traffic_keys().unwrap();
        server.write_all(b"a").await.unwrap();
        assert_eq!(client.read_u8().await.unwrap(), b'a');
        client.write_all(b"request").await.unwrap();
        client.shutdown().await.unwrap();
        let mut request = String::new();
        server.read_to_string(&mut request).await.unwrap();
        assert_eq!(request, "request");
    }

    #[tokio::test]
    async fn a_forged_record_or_a_bare_close_is_an_error_after_the_good_bytes() {
        let forged = [&[23, 3, 3, 0, 40][..], &[0; 40]].concat();
        for (ending, kind) in [
            (&forged[..], io::ErrorKind::InvalidData),
            (&[], io::ErrorKind::UnexpectedEof),
        ] {
            let (mut client, mut server) = pair(&version::TLS13, (1 << 20, 16_389)).await;
            server.write_all(b"good").await.unwrap();
            server.into_inner().0.write_all(ending).await.unwrap();
            let mut response = Vec::new();
            for _ in 0..2 {
                assert_eq!(
                    client.read_to_end(&mut response).await.unwrap_err().kind(),
                    kind
                );
            }
            assert_eq!(response, b"good");
        }
    }
}
