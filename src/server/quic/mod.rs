//! HTTP/3: the QUIC endpoint and its connections.

mod exchange;

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, Incoming, TokioRuntime, TransportConfig};

use super::activity::{Activity, Wait};
use super::{BUFFER_SIZE, Identity, MOST_STREAMS, Server, StartError};

type Http3 = h3::server::Connection<h3_quinn::Connection, Bytes>;

/// What one connection may have sent and not seen acknowledged.
const SEND_WINDOW: u64 = 2 << 20;
const H3_NO_ERROR: u32 = 0x100;
/// What a reader may send ahead on one connection. Requests have no body.
const RECEIVE_WINDOW: u32 = 1 << 20;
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
    if server
        .cut
        .run_until_cancelled(endpoint.wait_idle())
        .await
        .is_none()
    {
        endpoint.close(H3_NO_ERROR.into(), b"");
    }
}

async fn serve(incoming: Incoming, server: Arc<Server>) {
    let activity = Activity::new();
    let timeouts = server.settings.timeouts;
    let (quic, mut http) = tokio::select! {
        shaken = handshake(incoming) => match shaken {
            Some(shaken) => shaken,
            None => return,
        },
        _ = activity.expiry(timeouts) => return,
        () = activity.told_to_stop(&server.stop) => return,
    };
    tokio::select! {
        () = accept_requests(&mut http, &quic, &activity, &server) => {}
        wait = activity.expiry(timeouts) => if wait != Wait::Idle { return },
        () = activity.told_to_stop(&server.stop) => {}
    }
    let winding_down = async {
        // GOAWAY names the first request that will not be served, so one past the last.
        let _ = http.shutdown(1).await;
        accept_requests(&mut http, &quic, &activity, &server).await;
        quic.closed().await
    };
    tokio::select! {
        _ = winding_down => {}
        () = activity.farewell(timeouts) => {}
    }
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
        let (quic, activity, server) = (quic.clone(), activity.clone(), Arc::clone(server));
        tokio::spawn(async move {
            tokio::select! {
                _ = exchange::serve(request, quic.remote_address().ip(), &activity, &server) => {}
                _ = quic.closed() => {}
            }
            drop(in_flight);
        });
    }
}
