//! HTTP/1 and HTTP/2 on one client's connection.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;

use http::header::{ALT_SVC, CONNECTION};
use http::{HeaderValue, Request, Response, Version};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_util::io::InspectReader;
use tracing::debug;

use super::Server;
use super::connections::{
    BUFFER_SIZE, ClientStream, ConnectionPermit, InFlight, InstrumentedStream, MAX_STREAMS,
    StreamProgress, TLS_QUEUE_SIZE, TrackedBody, Wait,
};
use super::http2::{HeaderFrameTracker, StreamExecutor};
use crate::util::Deadline;

/// The ALPN name of HTTP/2.
pub(super) const H2: &[u8] = b"h2";

/// What the connections of a listener speak.
#[derive(Clone)]
pub(super) enum Protocol {
    Plain,
    Tls(TlsAcceptor),
    Metrics,
}

/// What the requests of one client connection share.
struct Connection {
    server: Arc<Server>,
    protocol: Protocol,
    client: Option<IpAddr>,
    permit: ConnectionPermit,
}

/// Serves a connection until it closes.
pub(super) async fn connection(
    stream: impl ClientStream,
    client: Option<IpAddr>,
    protocol: Protocol,
    permit: ConnectionPermit,
    server: Arc<Server>,
) {
    permit.activity.note_first_deadline(server.proxy.deadline());
    let mut stream = InstrumentedStream::new(stream, permit.activity.clone());
    if matches!(protocol, Protocol::Plain)
        && !server.lobby.pass(&mut stream, &permit, &server).await
    {
        return;
    }
    let connection = Arc::new(Connection {
        server,
        protocol,
        client,
        permit,
    });
    match &connection.protocol {
        // Boxed, or every plain connection would take the memory of TLS and HTTP/2.
        Protocol::Tls(acceptor) => Box::pin(serve_tls(stream, acceptor, &connection)).await,
        Protocol::Plain | Protocol::Metrics => serve_http1(stream, &connection).await,
    }
}

async fn serve_tls(
    stream: InstrumentedStream<impl ClientStream>,
    acceptor: &TlsAcceptor,
    connection: &Arc<Connection>,
) {
    let activity = &connection.permit.activity;
    let timeouts = connection.server.settings.timeouts;
    let handshake = acceptor.accept_with(stream, |tls| tls.set_buffer_limit(Some(TLS_QUEUE_SIZE)));
    let stream = match activity.bound_opening(timeouts, pin!(handshake)).await {
        Some(Ok(stream)) => stream,
        Some(Err(error)) => return debug!(%error, "TLS handshake failed"),
        None => return,
    };
    if stream.get_ref().1.alpn_protocol() != Some(H2) {
        activity.footprint().note_http1_over_tls();
        return serve_http1(stream, connection).await;
    }

    activity.footprint().is_multiplexed = true;
    let mut tracker = HeaderFrameTracker::new();
    let stream = InspectReader::new(stream, move |bytes| {
        tracker.follow(bytes, |is_open| activity.note_partial_headers(is_open));
    });
    let streams = StreamExecutor::new(timeouts);
    let handler = Handler {
        connection: Arc::clone(connection),
        streams: Some(streams.clone()),
    };
    let http = http2::Builder::new(streams)
        .max_concurrent_streams(MAX_STREAMS)
        // A browser that leaves a page cancels all of its images at once.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_header_list_size(BUFFER_SIZE)
        // Requests have no body, so nothing needs hyper's window of 1 MiB.
        .initial_connection_window_size(BUFFER_SIZE)
        .max_send_buf_size(BUFFER_SIZE as usize)
        .serve_connection(TokioIo::new(stream), handler);
    let wind_down = http2::Connection::graceful_shutdown;
    connection.supervise(http, wind_down).await;
}

async fn serve_http1(stream: impl AsyncRead + AsyncWrite + Unpin, connection: &Arc<Connection>) {
    let handler = Handler {
        connection: Arc::clone(connection),
        streams: None,
    };
    let http = http1::Builder::new()
        .keep_alive(connection.server.settings.keep_alive)
        .title_case_headers(true)
        // The stream notices a close. hyper would take a second buffer to do so.
        .half_close(true)
        .max_buf_size(BUFFER_SIZE as usize)
        .max_header_size(BUFFER_SIZE as usize)
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(stream), handler);
    let wind_down = http1::Connection::graceful_shutdown;
    connection.supervise(http, wind_down).await;
}

impl Connection {
    /// Runs `http` until it ends, runs into a timeout, or has closed and lingered.
    async fn supervise<Http: Future>(&self, http: Http, wind_down: impl FnOnce(Pin<&mut Http>)) {
        let timeouts = self.server.settings.timeouts;
        let activity = &self.permit.activity;
        let mut http = pin!(http);
        tokio::select! {
            biased;
            _ = &mut http => return,
            wait = activity.expiry(timeouts) => if wait != Wait::Idle { return },
            () = activity.stop_requested() => {}
        }
        wind_down(http.as_mut());
        tokio::select! {
            _ = http => {}
            () = activity.linger(timeouts) => {}
        }
    }

    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
        deadline: Deadline,
        in_flight: InFlight,
        stream: Option<StreamProgress>,
    ) -> Result<Response<TrackedBody>, Infallible> {
        let server = &self.server;
        let (request, _) = request.into_parts();
        // HTTP/2 has no `Connection: close`, so the connection is told to close instead.
        if !server.settings.keep_alive && request.version == Version::HTTP_2 {
            self.permit.activity.stop();
        }
        let mut response = if matches!(self.protocol, Protocol::Metrics) {
            server.proxy.handle_private(&request)
        } else {
            server.proxy.handle(&request, self.client, deadline).await
        };
        let headers = response.headers_mut();
        if self.permit.evict_if_needed() && request.version != Version::HTTP_2 {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        if let (Protocol::Tls(_), Some(alt_svc)) = (&self.protocol, &server.alt_svc) {
            headers.entry(ALT_SVC).or_insert_with(|| alt_svc.clone());
        }
        Ok(response.map(|body| TrackedBody::new(body, in_flight, stream)))
    }
}

/// The hyper service of one connection.
struct Handler {
    connection: Arc<Connection>,
    /// `None` on HTTP/1.
    streams: Option<StreamExecutor>,
}

impl Service<Request<Incoming>> for Handler {
    type Response = Response<TrackedBody>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let connection = Arc::clone(&self.connection);
        let deadline = connection.server.proxy.deadline();
        let mut in_flight = connection.permit.begin_request(request.version(), deadline);
        let mut stream = None;
        if let Some(streams) = &self.streams {
            let progress = in_flight.begin_stream(&request, deadline);
            streams.watch(progress.clone());
            stream = Some(progress);
        }
        Box::pin(connection.respond(request, deadline, in_flight, stream))
    }
}
