//! HTTP/1 and HTTP/2 on one client's connection.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;

use http::header::{ALT_SVC, CONNECTION};
use http::{HeaderValue, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_util::io::InspectReader;
use tracing::debug;

use super::connections::{
    BUFFER_SIZE, ClientStream, ConnectionPermit, InFlight, InstrumentedStream, MAX_STREAMS,
    StreamProgress, TLS_QUEUE_SIZE, TrackedBody, Wait,
};
use super::http2::{HeaderFrameTracker, StreamExecutor};
use super::state::Server;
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

pub(super) async fn connection(
    stream: impl ClientStream,
    client: Option<IpAddr>,
    protocol: Protocol,
    permit: ConnectionPermit,
    server: Arc<Server>,
) {
    permit.activity.note_first_deadline(server.proxy.deadline());
    let mut stream = InstrumentedStream::new(stream, permit.activity.clone());
    if matches!(protocol, Protocol::Plain) && server.lobby.is_needed(&server.proxy) {
        let timeouts = server.settings.timeouts;
        if !server
            .lobby
            .pass(&mut stream, &permit, &server.proxy, timeouts)
            .await
        {
            return;
        }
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
    let stream = tokio::select! {
        accepted = acceptor.accept_with(stream, |tls| tls.set_buffer_limit(Some(TLS_QUEUE_SIZE))) => match accepted {
            Ok(stream) => stream,
            Err(error) => return debug!(%error, "TLS handshake failed"),
        },
        _ = connection.permit.activity.expiry(connection.server.settings.timeouts) => return,
        () = connection.permit.stop_requested() => return,
    };
    if stream.get_ref().1.alpn_protocol() != Some(H2) {
        connection.permit.activity.footprint().note_http1_over_tls();
        return serve_http1(stream, connection).await;
    }
    connection.permit.activity.note_multiplexing();
    let (mut tracker, activity) = (
        HeaderFrameTracker::new(),
        connection.permit.activity.clone(),
    );
    let stream = InspectReader::new(stream, move |bytes| {
        tracker.follow(bytes, |is_open| activity.note_partial_headers(is_open))
    });
    let streams = StreamExecutor::new(connection.server.settings.timeouts);
    let http = http2::Builder::new(streams.clone())
        .max_concurrent_streams(MAX_STREAMS)
        // A browser that leaves a page cancels all of its images at once.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_header_list_size(BUFFER_SIZE)
        // Requests have no body, so nothing needs hyper's window of 1 MiB.
        .initial_connection_window_size(BUFFER_SIZE)
        .max_send_buf_size(BUFFER_SIZE as usize)
        .serve_connection(
            TokioIo::new(stream),
            Handler(Arc::clone(connection), Some(streams)),
        );
    connection
        .supervise(http, |http| http.graceful_shutdown())
        .await;
}

async fn serve_http1(stream: impl AsyncRead + AsyncWrite + Unpin, connection: &Arc<Connection>) {
    let http = http1::Builder::new()
        .keep_alive(connection.server.settings.keep_alive)
        .title_case_headers(true)
        // The stream notices a close. hyper would take a second buffer to do so.
        .half_close(true)
        .max_buf_size(BUFFER_SIZE as usize)
        .max_header_size(BUFFER_SIZE as usize)
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(stream), Handler(Arc::clone(connection), None));
    connection
        .supervise(http, |http| http.graceful_shutdown())
        .await;
}

impl Connection {
    /// Runs `http` until it ends, runs into a timeout, or has closed and lingered.
    async fn supervise<Http: Future>(&self, http: Http, wind_down: impl FnOnce(Pin<&mut Http>)) {
        let timeouts = self.server.settings.timeouts;
        let mut http = pin!(http);
        tokio::select! {
            biased;
            _ = &mut http => return,
            wait = self.permit.activity.expiry(timeouts) => if wait != Wait::Idle { return },
            () = self.permit.stop_requested() => {}
        }
        wind_down(http.as_mut());
        tokio::select! {
            _ = http => {}
            () = self.permit.activity.linger(timeouts) => {}
        }
    }

    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
        deadline: Deadline,
        in_flight: InFlight,
        stream: Option<StreamProgress>,
    ) -> Result<Response<TrackedBody>, Infallible> {
        let Server {
            proxy,
            alt_svc,
            settings,
            ..
        } = &*self.server;
        let (request, _) = request.into_parts();
        // HTTP/2 has no `Connection: close`, so the connection is told to close instead.
        if !settings.keep_alive && request.version == http::Version::HTTP_2 {
            self.permit.stop.cancel();
        }
        let mut response = match self.protocol {
            Protocol::Metrics => proxy.handle_private(&request),
            Protocol::Plain | Protocol::Tls(_) => {
                proxy.handle(&request, self.client.as_ref(), deadline).await
            }
        };
        if self.permit.evict_if_needed() && request.version != http::Version::HTTP_2 {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        if let (Protocol::Tls(_), Some(alt_svc)) = (&self.protocol, alt_svc) {
            response
                .headers_mut()
                .entry(ALT_SVC)
                .or_insert_with(|| alt_svc.clone());
        }
        Ok(response.map(|body| TrackedBody::new(body, in_flight, stream)))
    }
}

/// The hyper service of one connection, with its executor on HTTP/2.
struct Handler(Arc<Connection>, Option<StreamExecutor>);

impl Service<Request<Incoming>> for Handler {
    type Response = Response<TrackedBody>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let connection = Arc::clone(&self.0);
        let (activity, deadline) = (
            &connection.permit.activity,
            connection.server.proxy.deadline(),
        );
        let mut in_flight = connection.permit.begin_request(request.version(), deadline);
        if self.1.is_some() {
            in_flight.note_head(&request);
        }
        let stream = self.1.as_ref().map(|all| all.begin(activity, deadline));
        Box::pin(connection.respond(request, deadline, in_flight, stream))
    }
}
