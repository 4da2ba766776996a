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

use super::crowd::Member;
use super::timeouts::Wait;
use super::{BUFFER_SIZE, Identity, MOST_STREAMS, Server, StartError};
use transport::{Newest, Transport};

struct Http3 {
    quic: quinn::Connection,
    http: h3::server::Connection<Transport, Bytes>,
    newest: Newest,
}

/// What one connection may have sent and not seen acknowledged.
const SEND_WINDOW: u64 = 2 << 20;
const H3_NO_ERROR: u32 = 0x100;
/// What a reader may send ahead on one connection. Requests have no body.
const RECEIVE_WINDOW: u32 = 1 << 20;
/// HTTP/3 needs three, and a reader may add a few that mean nothing.
const MOST_ONE_WAY_STREAMS: u32 = 8;
/// Handshakes that wait for room, and the bytes that each may have sent.
const MOST_WAITING: usize = 1024;
const MOST_EARLY_BYTES: u64 = 16 << 10;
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
        .max_concurrent_uni_streams(MOST_ONE_WAY_STREAMS.into())
        .keep_alive_interval(Some(PING_INTERVAL))
        .datagram_receive_buffer_size(None)
        .receive_window(RECEIVE_WINDOW.into())
        .send_window(SEND_WINDOW);
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config
        .transport_config(transport.into())
        .max_incoming(MOST_WAITING)
        .incoming_buffer_size(MOST_EARLY_BYTES);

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
        // Forged addresses must not be able to push real readers out.
        if server.crowd.is_half_full() && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if let Some(member) = server.crowd.join(&server.stop).await {
            server.spawn_connection(serve(incoming, member, Arc::clone(&server)));
        }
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

async fn serve(incoming: Incoming, member: Member, server: Arc<Server>) {
    let activity = &member.activity;
    activity.note_multiplexing();
    activity.note_handshake();
    let timeouts = server.settings.timeouts;
    let mut connection = tokio::select! {
        shaken = handshake(incoming) => match shaken {
            Some(shaken) => shaken,
            None => return,
        },
        _ = activity.expiry(timeouts) => return,
        () = member.told_to_stop() => return,
    };
    tokio::select! {
        () = accept_requests(&mut connection, &member, &server) => {}
        wait = activity.expiry(timeouts) => if wait != Wait::Idle { return },
        () = member.told_to_stop() => {}
    }
    let winding_down = async {
        // GOAWAY names the first request that will not be served, so one past the last.
        let _ = connection.http.shutdown(1).await;
        accept_requests(&mut connection, &member, &server).await;
        connection.quic.closed().await
    };
    tokio::select! {
        _ = winding_down => {}
        () = activity.farewell(timeouts) => {}
    }
}

async fn handshake(incoming: Incoming) -> Option<Http3> {
    let (quic, newest) = (incoming.await.ok()?, Newest::default());
    let mut builder = h3::server::builder();
    let http = builder
        .max_field_section_size(BUFFER_SIZE.into())
        .build(Transport::new(quic.clone(), newest.clone()));
    Some(Http3 {
        http: http.await.ok()?,
        quic,
        newest,
    })
}

async fn accept_requests(connection: &mut Http3, member: &Member, server: &Arc<Server>) {
    while let Ok(Some(request)) = connection.http.accept().await
        && let Some(ending) = connection.newest.replace(None)
    {
        let in_flight = member.activity.begin_request(http::Version::HTTP_3);
        member.volunteers();
        let (quic, activity, server) = (
            connection.quic.clone(),
            member.activity.clone(),
            Arc::clone(server),
        );
        tokio::spawn(async move {
            tokio::select! {
                () = exchange::serve(request, &quic, activity, &server) => {}
                () = ending => {}
            }
            drop(in_flight);
        });
    }
}
