//! HTTP/3: the QUIC endpoint and its connections.

mod exchange;

use std::io;
use std::net::UdpSocket;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, Incoming, TokioRuntime, TransportConfig};
use tokio::time::{sleep, timeout};

use super::activity::{Activity, Wait};
use super::{BUFFER_SIZE, Identity, MOST_STREAMS, Server, StartError};

type Http3 = h3::server::Connection<h3_quinn::Connection, Bytes>;

/// What one connection may have sent and not seen acknowledged.
const SEND_WINDOW: u64 = 2 << 20;
/// What a reader may send ahead on one connection. Requests have no body.
const RECEIVE_WINDOW: u32 = 1 << 20;
const SHORTEST_LULL: Duration = Duration::from_millis(100);
const LONGEST_FAREWELL: Duration = Duration::from_secs(30);
/// Keeps a download alive while its origin is silent. A reader's own limit is often 30s.
const PING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) fn start(
    socket: UdpSocket,
    identity: &Arc<Identity>,
    server: &Arc<Server>,
) -> Result<(), StartError> {
    let tls =
        QuicServerConfig::try_from(identity.server_config(&[b"h3"])?).map_err(io::Error::other)?;
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(MOST_STREAMS.into())
        .keep_alive_interval(Some(PING_INTERVAL))
        .datagram_receive_buffer_size(None)
        .receive_window(RECEIVE_WINDOW.into())
        .send_window(SEND_WINDOW);
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(transport.into());

    socket.set_nonblocking(true)?;
    let endpoint = Endpoint::new(
        EndpointConfig::default(),
        Some(config),
        socket,
        Arc::new(TokioRuntime),
    )?;
    server.tasks.spawn(accept_all(endpoint, Arc::clone(server)));
    Ok(())
}

async fn accept_all(endpoint: Endpoint, server: Arc<Server>) {
    while let Some(Some(incoming)) = server.stop.run_until_cancelled(endpoint.accept()).await {
        server.tasks.spawn(serve(incoming, Arc::clone(&server)));
    }
    endpoint.set_server_config(None);
    // Connections need the endpoint to say that they have closed.
    endpoint.wait_idle().await;
}

async fn serve(incoming: Incoming, server: Arc<Server>) {
    let activity = Activity::new();
    let timeouts = server.settings.timeouts;
    let (quic, mut http) = tokio::select! {
        Some(shaken) = handshake(incoming) => shaken,
        _ = activity.expiry(timeouts) => return,
        () = server.stop.cancelled() => return,
    };
    tokio::select! {
        () = accept_requests(&mut http, &quic, &activity, &server) => {}
        wait = activity.expiry(timeouts) => if wait != Wait::Idle { return },
        () = server.stop.cancelled() => {}
    }
    // GOAWAY names the first request that will not be served, so one past the last.
    let mut winding_down = pin!(async {
        let _ = http.shutdown(1).await;
        accept_requests(&mut http, &quic, &activity, &server).await;
    });
    tokio::select! {
        () = &mut winding_down => {}
        _ = activity.expiry(timeouts.for_farewell()) => {}
    }
    let _ = timeout(LONGEST_FAREWELL, all_delivered(&quic)).await;
}

async fn handshake(incoming: Incoming) -> Option<(quinn::Connection, Http3)> {
    let quic = incoming.await.ok()?;
    let mut builder = h3::server::builder();
    let http = builder
        .max_field_section_size(BUFFER_SIZE.into())
        .build(h3_quinn::Connection::new(quic.clone()));
    Some((quic, http.await.ok()?))
}

async fn accept_requests(
    http: &mut Http3,
    quic: &quinn::Connection,
    activity: &Activity,
    server: &Arc<Server>,
) {
    while let Ok(Some(request)) = http.accept().await {
        let in_flight = activity.begin_request(http::Version::HTTP_3);
        let (quic, server) = (quic.clone(), Arc::clone(server));
        tokio::spawn(async move {
            tokio::select! {
                _ = exchange::serve(request, quic.remote_address().ip(), &server) => {}
                _ = quic.closed() => {}
            }
            drop(in_flight);
        });
    }
}

/// Closing drops what is not yet acknowledged, and h3 does not tell when that is nothing.
/// A lull of several round trips in which no data went out, or out again, does.
async fn all_delivered(quic: &quinn::Connection) {
    let mut sent = None;
    while sent.replace(quic.stats().frame_tx.stream) != sent && quic.close_reason().is_none() {
        sleep(SHORTEST_LULL.max(quic.rtt() * 6)).await;
    }
}
