//! HTTP/3: the QUIC endpoint and its connections.

mod exchange;
mod streams;
mod transport;

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, Incoming, TokioRuntime, TransportConfig};

use super::connections::{BUFFER_SIZE, ConnectionPermit, MAX_STREAMS, Wait};
use super::error::StartError;
use super::listeners::ServerCertificate;
use super::state::Server;
use crate::util::Deadline;
use transport::{LatestStream, Transport};

/// A QUIC connection, and HTTP/3 on top of it.
struct Http3 {
    quic: quinn::Connection,
    http: h3::server::Connection<Transport, Bytes>,
    latest: LatestStream,
}

/// The code that closes a connection without an error (RFC 9114, section 8.1).
pub(super) const H3_NO_ERROR: u32 = 0x100;
/// The limit on bytes that a client may send ahead on one connection. Requests have no body.
const RECEIVE_WINDOW: u32 = 256 << 10;
/// The limit on a client's unidirectional streams. HTTP/3 needs three, and a client may add a few
/// that mean nothing.
const MAX_UNI_STREAMS: u32 = 8;
/// The limit on handshakes that wait for a connection permit.
const MAX_PENDING_HANDSHAKES: usize = 1024;
/// The limit on the bytes that are buffered for each of those, and for all.
const MAX_PENDING_HANDSHAKE_BYTES: u64 = 16 << 10;
const MAX_PENDING_BYTES: u64 = 1 << 20;
/// The time between pings, which keep a download alive while its origin is silent. A client's own
/// idle limit is often 30s.
const PING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) fn endpoint(
    socket: UdpSocket,
    certificate: &Arc<ServerCertificate>,
) -> Result<Endpoint, StartError> {
    let tls = QuicServerConfig::try_from(certificate.server_config(&[b"h3"])?)
        .map_err(io::Error::other)?;
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(MAX_UNI_STREAMS.into())
        .keep_alive_interval(Some(PING_INTERVAL))
        .datagram_receive_buffer_size(None)
        .receive_window(RECEIVE_WINDOW.into())
        .send_window(exchange::MIN_SEND_WINDOW as u64);
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config
        .transport_config(transport.into())
        .max_incoming(MAX_PENDING_HANDSHAKES)
        .incoming_buffer_size(MAX_PENDING_HANDSHAKE_BYTES)
        .incoming_buffer_size_total(MAX_PENDING_BYTES);

    socket.set_nonblocking(true)?;
    Ok(Endpoint::new(
        EndpointConfig::default(),
        Some(config),
        socket,
        Arc::new(TokioRuntime),
    )?)
}

pub(super) async fn serve(incoming: Incoming, permit: ConnectionPermit, server: Arc<Server>) {
    let activity = &permit.activity;
    activity.note_multiplexing();
    let timeouts = server.settings.timeouts;
    let mut connection = tokio::select! {
        accepted = handshake(incoming) => match accepted {
            Some(accepted) => accepted,
            None => return,
        },
        _ = activity.expiry(timeouts) => return,
        () = permit.stop_requested() => return,
    };
    tokio::select! {
        () = accept_requests(&mut connection, &permit, &server) => {}
        wait = activity.expiry(timeouts) => if wait != Wait::Idle { return },
        () = permit.stop_requested() => {}
    }
    let winding_down = async {
        // GOAWAY names the first request that will not be served, so one past the last.
        let _ = connection.http.shutdown(1).await;
        accept_requests(&mut connection, &permit, &server).await;
        connection.quic.closed().await
    };
    tokio::select! {
        _ = winding_down => {}
        () = activity.linger(timeouts) => {}
    }
}

async fn handshake(incoming: Incoming) -> Option<Http3> {
    let (quic, latest) = (incoming.await.ok()?, LatestStream::default());
    let mut builder = h3::server::builder();
    let http = builder
        .max_field_section_size(BUFFER_SIZE.into())
        .build(Transport::new(quic.clone(), latest.clone()));
    Some(Http3 {
        http: http.await.ok()?,
        quic,
        latest,
    })
}

async fn accept_requests(connection: &mut Http3, permit: &ConnectionPermit, server: &Arc<Server>) {
    while let Ok(Some(request)) = connection.http.accept().await
        && let Some(stopped) = connection.latest.replace(None)
    {
        // The stream gets its deadline when its headers have come.
        let mut in_flight = permit.begin_request(http::Version::HTTP_3, Deadline::default());
        permit.evict_if_needed();
        let quic = connection.quic.clone();
        let activity = permit.activity.clone();
        let server = Arc::clone(server);
        tokio::spawn(async move {
            tokio::select! {
                () = exchange::serve(request, &quic, &mut in_flight, &server) => {}
                () = stopped => {}
            }
            drop(in_flight);
            if activity.is_idle_for(Duration::ZERO) {
                activity.footprint().pay_for_queue(0, 0);
            }
        });
    }
}
