//! One request and its response on an HTTP/3 stream.

use std::future::poll_fn;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use h3::error::Code;
use h3::server::{RequestResolver, RequestStream};
use http::header::{CONNECTION, DATE, UPGRADE};
use http::{HeaderMap, Response};

use crate::server::activity::Activity;
use crate::server::{BUFFER_SIZE, Server};

/// A QUIC stream that is merely dropped ends as if its body were whole. This one is reset.
struct Outgoing {
    stream: RequestStream<h3_quinn::BidiStream<Bytes>, Bytes>,
    is_whole: bool,
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.stream.stop_sending(Code::H3_NO_ERROR);
        if !self.is_whole {
            self.stream.stop_stream(Code::H3_INTERNAL_ERROR);
        }
    }
}

/// `None` if the exchange broke off.
pub(super) async fn serve(
    request: RequestResolver<h3_quinn::Connection, Bytes>,
    reader: IpAddr,
    activity: &Activity,
    server: &Server,
) -> Option<()> {
    let timeouts = server.settings.timeouts;
    let (request, stream) = within(timeouts.read, request.resolve_request()).await?;
    let mut out = Outgoing {
        stream,
        is_whole: false,
    };

    let (mut head, mut body) = server
        .proxy
        .handle(&request.into_parts().0, Some(reader))
        .await
        .into_parts();
    do_what_hyper_does(&mut head.headers);
    within(
        timeouts.write,
        out.stream.send_response(Response::from_parts(head, ())),
    )
    .await?;
    while let Some(mut chunk) = poll_fn(|cx| body.poll_chunk(cx)).await.ok()? {
        // In pieces, so that the timeout measures a stall and not a chunk's size.
        while !chunk.is_empty() {
            let piece = chunk.split_to(chunk.len().min(BUFFER_SIZE as usize));
            let length = piece.len();
            within(timeouts.write, out.stream.send_data(piece)).await?;
            activity.note_handed_over(length);
        }
    }
    within(timeouts.write, out.stream.finish()).await?;
    out.is_whole = true;
    Some(())
}

/// Adds the date, and drops what `-H` added for HTTP/1, which would make the answer malformed.
fn do_what_hyper_does(headers: &mut HeaderMap) {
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

async fn within<T, E>(
    limit: Option<Duration>,
    step: impl Future<Output = Result<T, E>>,
) -> Option<T> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, step).await.ok()?.ok(),
        None => step.await.ok(),
    }
}
