//! HTTP/3: the QUIC endpoint, its connections, and the request and response on each stream.

mod transport;

use std::future::poll_fn;
use std::io;
use std::net::UdpSocket;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use h3::error::Code;
use h3::server::{RequestResolver, RequestStream};
use http::header::DATE;
use http::{HeaderMap, Response};
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, Incoming, TokioRuntime, TransportConfig};

use super::connections::{
    Activity, BUFFER_SIZE, ConnectionPermit, InFlight, MAX_STREAMS, StreamProgress, Wait,
};
use super::{Server, ServerCertificate, StartError};
use crate::proxy::ResponseBody;
use crate::util::Deadline;
use transport::{Duplex, LatestStream, Transport};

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
/// The time between checks that the end of a response is still being sent.
const TAIL_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The bounds on the bytes that one connection holds until they are acknowledged.
const MIN_SEND_WINDOW: usize = 32 << 10;
const MAX_SEND_WINDOW: usize = 2 << 20;

/// A QUIC connection, and HTTP/3 on top of it.
struct Http3 {
    quic: quinn::Connection,
    http: h3::server::Connection<Transport, Bytes>,
    latest: LatestStream,
}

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
        .send_window(MIN_SEND_WINDOW as u64);
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config
        .transport_config(transport.into())
        .max_incoming(MAX_PENDING_HANDSHAKES)
        .incoming_buffer_size(MAX_PENDING_HANDSHAKE_BYTES)
        .incoming_buffer_size_total(MAX_PENDING_BYTES);

    socket.set_nonblocking(true)?;
    let runtime = Arc::new(TokioRuntime);
    let endpoint = Endpoint::new(EndpointConfig::default(), Some(config), socket, runtime)?;
    Ok(endpoint)
}

/// Serves a connection until it closes.
pub(super) async fn serve(incoming: Incoming, permit: ConnectionPermit, server: Arc<Server>) {
    let activity = &permit.activity;
    activity.footprint().is_multiplexed = true;
    let timeouts = server.settings.timeouts;
    let accepted = activity
        .bound_opening(timeouts, pin!(handshake(incoming)))
        .await;
    let Some(mut connection) = accepted.flatten() else {
        return;
    };
    tokio::select! {
        () = accept_requests(&mut connection, &permit, &server) => {}
        wait = activity.expiry(timeouts) => if wait != Wait::Idle { return },
        () = activity.stop_requested() => {}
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
    let quic = incoming.await.ok()?;
    let latest = LatestStream::default();
    let transport = Transport::new(quic.clone(), latest.clone());
    let mut builder = h3::server::builder();
    builder.max_field_section_size(BUFFER_SIZE.into());
    let http = builder.build(transport).await.ok()?;
    Some(Http3 { quic, http, latest })
}

async fn accept_requests(connection: &mut Http3, permit: &ConnectionPermit, server: &Arc<Server>) {
    while let Ok(Some(request)) = connection.http.accept().await
        && let Some(stopped) = connection.latest.take()
    {
        // The stream gets its deadline when its headers have come.
        let mut in_flight = permit.begin_request(http::Version::HTTP_3, Deadline::default());
        permit.evict_if_needed();
        let quic = connection.quic.clone();
        let activity = permit.activity.clone();
        let server = Arc::clone(server);
        tokio::spawn(async move {
            tokio::select! {
                () = serve_request(request, &quic, &mut in_flight, &server) => {}
                () = stopped => {}
            }
            drop(in_flight);
            if activity.is_idle_for(Duration::ZERO) {
                activity.footprint().pay_for_queue(0, 0);
            }
        });
    }
}

/// Serves one request. It ends only if the exchange breaks off: the caller drops it when the client
/// is done.
async fn serve_request(
    request: RequestResolver<Transport, Bytes>,
    quic: &quinn::Connection,
    in_flight: &mut InFlight,
    server: &Server,
) {
    let timeouts = server.settings.timeouts;
    let resolved = tokio::select! {
        resolved = request.resolve_request() => resolved.ok(),
        () = Deadline::after(timeouts.read).passed() => None,
    };
    let Some((request, stream)) = resolved else {
        return;
    };
    let deadline = server.proxy.deadline();
    let progress = in_flight.begin_stream(&request, deadline);
    let mut out = ResponseStream {
        stream,
        progress: progress.clone(),
    };

    let client = quic.remote_address().ip();
    let (request, ()) = request.into_parts();
    let response = server.proxy.handle(&request, Some(client), deadline).await;
    drop(request);
    let (mut head, mut body) = response.into_parts();
    adapt_headers(&mut head.headers);
    let head = Response::from_parts(head, ());
    let expired = tokio::select! {
        _ = out.deliver(head, &mut body, quic) => None,
        wait = progress.expiry(timeouts) => wait.as_refusal(),
    };
    if let Some(cause) = expired {
        body.abort(cause);
    }
}

/// The stream of a response, which is reset when it is dropped. A bare QUIC stream would end as if
/// its body were complete. The reset does nothing once the client has all of it.
struct ResponseStream {
    stream: RequestStream<Duplex, Bytes>,
    progress: StreamProgress,
}

impl Drop for ResponseStream {
    fn drop(&mut self) {
        self.stream.stop_sending(Code::H3_NO_ERROR);
        self.stream.stop_stream(Code::H3_INTERNAL_ERROR);
    }
}

impl ResponseStream {
    /// Sends the response. It ends only if the origin or the client breaks off.
    async fn deliver(
        &mut self,
        head: Response<()>,
        body: &mut ResponseBody,
        quic: &quinn::Connection,
    ) -> Option<()> {
        let Self { stream, progress } = self;
        write(progress, 0, stream.send_response(head)).await?;
        loop {
            let next = poll_fn(|cx| body.poll_chunk(cx, progress.chunk_limit()));
            let Some(chunk) = next.await.ok()? else {
                break;
            };
            fit_send_window(quic, progress.connection());
            write(progress, chunk.len(), stream.send_data(chunk)).await?;
        }
        write(progress, 0, stream.finish()).await?;

        // quinn may still hold megabytes of it, so it counts as moving while the connection sends data.
        loop {
            let _unsent = progress.queue_chunk(0);
            let frames = quic.stats().frame_tx.stream;
            while quic.stats().frame_tx.stream == frames {
                tokio::time::sleep(TAIL_POLL_INTERVAL).await;
            }
        }
    }
}

/// Lets quinn hold twice what the link carries, as far as memory allows.
fn fit_send_window(quic: &quinn::Connection, connection: &Activity) {
    let wanted = (2 * quic.stats().path.cwnd as usize).clamp(MIN_SEND_WINDOW, MAX_SEND_WINDOW);
    let paid = connection
        .footprint()
        .pay_for_queue(wanted, MIN_SEND_WINDOW);
    quic.set_send_window(paid as u64);
}

/// Runs one write of `size` bytes, and notes if it had to wait. quinn does not serve streams in turn, so this one
/// may have got through at another's cost.
async fn write<E>(
    progress: &StreamProgress,
    size: usize,
    step: impl Future<Output = Result<(), E>>,
) -> Option<()> {
    let _unsent = progress.queue_chunk(size);
    let mut step = pin!(step);
    let mut polls = 0_u64;
    let counted = poll_fn(|cx| {
        polls += 1;
        step.as_mut().poll(cx)
    });
    counted.await.ok()?;
    if polls > 1 {
        progress.note_queueing();
    }
    Some(())
}

/// Adds the date, and drops what `-H` added for HTTP/1, which would make the response malformed.
fn adapt_headers(headers: &mut HeaderMap) {
    if let Ok(now) = httpdate::fmt_http_date(SystemTime::now()).try_into() {
        headers.entry(DATE).or_insert(now);
    }
    for name in ["connection", "upgrade", "keep-alive", "proxy-connection"] {
        headers.remove(name);
    }
}
