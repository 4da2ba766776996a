//! One request and its response on an HTTP/3 stream.

use std::future::poll_fn;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use h3::error::Code;
use h3::server::{RequestResolver, RequestStream};
use http::header::{CONNECTION, DATE, UPGRADE};
use http::{HeaderMap, Response};

use super::streams::Duplex;
use super::transport::Transport;
use crate::proxy::ResponseBody;
use crate::server::connections::{InFlight, StreamProgress};
use crate::server::state::Server;
use crate::util::Deadline;

/// The time between checks that the end of a response is still being sent.
const TAIL_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The bounds on the bytes that one connection holds until they are acknowledged.
pub(super) const MIN_SEND_WINDOW: usize = 32 << 10;
const MAX_SEND_WINDOW: usize = 2 << 20;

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

/// Serves one request. It ends only if the exchange breaks off: the caller drops it when the client
/// is done.
pub(super) async fn serve(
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
    in_flight.note_head(&request);
    let progress = StreamProgress::new(in_flight.connection().clone(), deadline);
    let mut out = ResponseStream {
        stream,
        progress: progress.clone(),
    };

    let client = Some(quic.remote_address().ip());
    let (mut parts, mut body) = server
        .proxy
        .handle(&request.into_parts().0, client.as_ref(), deadline)
        .await
        .into_parts();
    adapt_headers(&mut parts.headers);
    let delivery = async {
        out.send(Response::from_parts(parts, ()), &mut body, quic)
            .await?;
        out.wait_for_delivery(quic).await
    };
    let expired = tokio::select! {
        _ = delivery => None,
        wait = progress.expiry(timeouts) => wait.as_refusal(),
    };
    if let Some(cause) = expired {
        body.abort(cause);
    }
}

impl ResponseStream {
    /// Sends the response. `None` if the origin or the client broke off.
    async fn send(
        &mut self,
        parts: Response<()>,
        body: &mut ResponseBody,
        quic: &quinn::Connection,
    ) -> Option<()> {
        let Self { stream, progress } = self;
        write(progress, 0, stream.send_response(parts)).await?;
        while let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx, progress.chunk_limit()))
            .await
            .ok()?
        {
            fit_send_window(quic, progress);
            write(progress, chunk.len(), stream.send_data(chunk)).await?;
        }
        write(progress, 0, stream.finish()).await
    }

    /// Reports progress for as long as the connection sends data, since quinn may still hold
    /// megabytes of the response.
    async fn wait_for_delivery(&self, quic: &quinn::Connection) -> Option<()> {
        loop {
            let _unsent = self.progress.queue_chunk(0);
            let frames = quic.stats().frame_tx.stream;
            while quic.stats().frame_tx.stream == frames {
                tokio::time::sleep(TAIL_POLL_INTERVAL).await;
            }
        }
    }
}

/// Lets quinn hold twice what the link carries, as far as memory allows.
fn fit_send_window(quic: &quinn::Connection, progress: &StreamProgress) {
    let wanted = (2 * quic.stats().path.cwnd as usize).clamp(MIN_SEND_WINDOW, MAX_SEND_WINDOW);
    let paid = (progress.connection().footprint()).pay_for_queue(wanted, MIN_SEND_WINDOW);
    quic.set_send_window(paid as u64);
}

/// Runs one write of `size` bytes, and notes if it had to wait. quinn does not serve streams in turn, so this one
/// may have got through at another's cost.
async fn write<E>(
    progress: &StreamProgress,
    size: usize,
    step: impl Future<Output = Result<(), E>>,
) -> Option<()> {
    let (_unsent, mut step, mut polls) = (progress.queue_chunk(size), pin!(step), 0_u64);
    let counted = poll_fn(|cx| {
        polls += 1;
        step.as_mut().poll(cx)
    });
    counted.await.ok()?;
    if polls > 1 {
        progress.connection().note_queueing();
    }
    Some(())
}

/// Adds the date, and drops what `-H` added for HTTP/1, which would make the response malformed.
fn adapt_headers(headers: &mut HeaderMap) {
    if let Ok(now) = httpdate::fmt_http_date(SystemTime::now()).try_into() {
        headers.entry(DATE).or_insert(now);
    }
    for name in [
        CONNECTION.as_str(),
        UPGRADE.as_str(),
        "keep-alive",
        "proxy-connection",
    ] {
        headers.remove(name);
    }
}
