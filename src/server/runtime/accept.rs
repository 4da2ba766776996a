//! Taking connections from each listener until the server stops.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, info, warn};

use super::workers::Workers;
use crate::net::is_out_of_descriptors;
use crate::server::connections::ClientStream;
#[cfg(feature = "quic")]
use crate::server::http3;
use crate::server::listeners::{Listeners, Role, ServerCertificate, Socket};
use crate::server::serve::{self, Protocol};
use crate::server::{Server, StartError};

/// How long to wait for a descriptor to come free, instead of spinning.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(20);
/// The shortest time between two warnings that accepting has failed.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) fn start(
    listeners: Listeners,
    server: &Arc<Server>,
    workers: &Arc<Workers>,
) -> Result<(), StartError> {
    for (role, socket) in listeners.streams {
        let (name, protocol) = match role {
            Role::Http => ("HTTP", Protocol::Plain),
            Role::Metrics => ("metrics", Protocol::Metrics),
            Role::Https => {
                let config =
                    certificate(server)?.server_config(&[serve::H2, b"http/1.1", b"http/1.0"])?;
                (
                    "HTTP/TLS",
                    Protocol::Tls(TlsAcceptor::from(Arc::new(config))),
                )
            }
        };
        let address = start_stream(socket, protocol, Arc::clone(server), Arc::clone(workers))?;
        info!("Starting {name} server on: {address}");
    }
    for socket in listeners.datagrams {
        let address = socket.local_addr()?;
        start_quic(socket, server, workers)?;
        info!("Starting HTTP3/QUIC server on: udp:{address}");
    }
    Ok(())
}

/// Starts to accept on a socket, and gives its address.
fn start_stream(
    socket: Socket,
    protocol: Protocol,
    server: Arc<Server>,
    workers: Arc<Workers>,
) -> io::Result<String> {
    let tasks = server.tasks.clone();
    match socket {
        Socket::Tcp(listener) => {
            listener.set_nonblocking(true)?;
            let address = format!("tcp:{}", listener.local_addr()?);
            let listener = TcpListener::from_std(listener)?;
            tasks.spawn(accept_all(listener, protocol, server, workers));
            Ok(address)
        }
        Socket::Unix(listener, file) => {
            listener.set_nonblocking(true)?;
            let address = listener.local_addr()?;
            let address = address
                .as_pathname()
                .map_or("(abstract)".into(), |path| path.to_string_lossy());
            let accepting =
                accept_all(UnixListener::from_std(listener)?, protocol, server, workers);
            tasks.spawn(async move {
                accepting.await;
                drop(file);
            });
            Ok(format!("unix:{address}"))
        }
    }
}

#[cfg(feature = "quic")]
fn start_quic(
    socket: std::net::UdpSocket,
    server: &Arc<Server>,
    workers: &Arc<Workers>,
) -> Result<(), StartError> {
    let endpoint = http3::endpoint(socket, certificate(server)?)?;
    let accepting = accept_quic(endpoint, Arc::clone(server), Arc::clone(workers));
    server.tasks.spawn(accepting);
    Ok(())
}

#[cfg(feature = "quic")]
async fn accept_quic(endpoint: quinn::Endpoint, server: Arc<Server>, workers: Arc<Workers>) {
    while let Some(Some(incoming)) = server.stop.run_until_cancelled(endpoint.accept()).await {
        // Under load, a client must prove its address first, so that forged ones cannot evict real
        // clients.
        if server.limiter.is_half_full() && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if let Some(permit) = server.limiter.acquire(&server.stop).await {
            permit.activity.note_handshake();
            let connection = http3::serve(incoming, permit, Arc::clone(&server));
            workers.spawn(server.tasks.track_future(connection));
        }
    }
    endpoint.set_server_config(None);
    // The endpoint must outlive its connections, which send their close through it.
    let closed = server.abort.run_until_cancelled(endpoint.wait_idle()).await;
    if closed.is_none() {
        endpoint.close(http3::H3_NO_ERROR.into(), b"");
    }
}

#[cfg(not(feature = "quic"))]
fn start_quic(_: std::net::UdpSocket, _: &Arc<Server>, _: &Arc<Workers>) -> Result<(), StartError> {
    Err(StartError::NoQuic)
}

fn certificate(server: &Server) -> Result<&Arc<ServerCertificate>, StartError> {
    const MISSING: &str = "HTTP/3 needs --ssl-listen, --ssl-cert and --ssl-key";
    let certificate = server.settings.certificate.as_ref();
    certificate.ok_or(StartError::Flags(MISSING))
}

async fn accept_all<L: Accept>(
    listener: L,
    protocol: Protocol,
    server: Arc<Server>,
    workers: Arc<Workers>,
) {
    let descriptors = &server.proxy.fetcher.descriptors;
    let mut quiet_until = Instant::now();
    let limiter = match protocol {
        Protocol::Metrics => &server.private_limiter,
        Protocol::Plain | Protocol::Tls(_) => &server.limiter,
    };
    while let Some(accepted) = server.stop.run_until_cancelled(listener.next()).await {
        match accepted {
            Ok((stream, client)) => {
                let descriptor = descriptors.take();
                let Some(permit) = limiter.acquire(&server.stop).await else {
                    continue;
                };
                if let Protocol::Tls(_) = protocol {
                    permit.activity.note_handshake();
                }
                let protocol = protocol.clone();
                let shared = Arc::clone(&server);
                workers.spawn(server.tasks.track_future(async move {
                    match L::attach(stream) {
                        Ok(stream) => {
                            serve::connection(stream, client, protocol, permit, shared).await;
                        }
                        Err(error) => debug!(%error, "cannot watch a new connection"),
                    }
                    drop(descriptor);
                }));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) if is_out_of_descriptors(&error) && descriptors.reclaim() => {}
            Err(error) => {
                if Instant::now() >= quiet_until {
                    warn!("cannot accept a connection: {error}");
                    quiet_until = Instant::now() + WARNING_INTERVAL;
                }
                server.limiter.evict_idle();
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }
}

/// A listener whose connections can be handed to another worker. A socket belongs to the runtime
/// that watches it, so it is detached on the way.
trait Accept {
    type Detached: Send + 'static;
    type Stream: ClientStream;

    fn next(&self) -> impl Future<Output = io::Result<(Self::Detached, Option<IpAddr>)>> + Send;

    fn attach(stream: Self::Detached) -> io::Result<Self::Stream>;
}

impl Accept for TcpListener {
    type Detached = std::net::TcpStream;
    type Stream = TcpStream;

    async fn next(&self) -> io::Result<(Self::Detached, Option<IpAddr>)> {
        let (stream, peer) = self.accept().await?;
        Ok((stream.into_std()?, Some(peer.ip())))
    }

    fn attach(stream: Self::Detached) -> io::Result<TcpStream> {
        let _ = stream.set_nodelay(true);
        TcpStream::from_std(stream)
    }
}

impl Accept for UnixListener {
    type Detached = std::os::unix::net::UnixStream;
    type Stream = UnixStream;

    async fn next(&self) -> io::Result<(Self::Detached, Option<IpAddr>)> {
        Ok((self.accept().await?.0.into_std()?, None))
    }

    fn attach(stream: Self::Detached) -> io::Result<UnixStream> {
        UnixStream::from_std(stream)
    }
}
