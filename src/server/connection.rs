//! HTTP on one reader's connection.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http_body::Frame;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::Server;
use super::activity::{Activity, InFlight, Wait};
use super::watched::{Stream, Watched};
use crate::proxy::Body;

/// Bounds a request's head, and what is queued for a slow reader.
const BUFFER_SIZE: usize = 64 << 10;
/// For taking leave of an idle reader.
const FAREWELL: Duration = Duration::from_secs(1);

pub(super) async fn serve(stream: impl Stream, reader: Option<IpAddr>, server: Arc<Server>) {
    let activity = Activity::new();
    let stream = TokioIo::new(Watched::new(stream, activity.clone()));
    let service = service_fn(|request: http::Request<_>| {
        let in_flight = activity.begin_request(request.version());
        let server = Arc::clone(&server);
        Box::pin(async move {
            let response = server.proxy.handle(&request.into_parts().0, reader).await;
            Ok::<_, Infallible>(response.map(|body| Tracked {
                body,
                _in_flight: in_flight,
            }))
        })
    });
    let mut connection = pin!(
        http1::Builder::new()
            .keep_alive(server.settings.keep_alive)
            .title_case_headers(true)
            .max_buf_size(BUFFER_SIZE)
            .header_read_timeout(None)
            .serve_connection(stream, service)
    );
    tokio::select! {
        biased;
        _ = &mut connection => {}
        wait = activity.expiry(server.settings.timeouts) => if wait == Wait::Idle {
            connection.as_mut().graceful_shutdown();
            let _ = tokio::time::timeout(FAREWELL, connection).await;
        }
    }
}

/// Keeps its request in flight for as long as hyper holds it.
struct Tracked {
    body: Body,
    _in_flight: InFlight,
}

impl http_body::Body for Tracked {
    type Data = <Body as http_body::Body>::Data;
    type Error = <Body as http_body::Body>::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Self::Data>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
