//! The proxy as a hyper service, for a program that has a server of its own.

use std::convert::Infallible;
use std::fmt;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Frame;
use hyper::service::Service;

use super::rules::{Error, Rules};
use crate::cli;
use crate::files::Reloadable;
use crate::headers::X_FORWARDED_FOR;
use crate::proxy::{Proxy, Resources, TimedBody};
use crate::signature::{Key, Keyring};
use crate::util::BoxError;

/// The proxy without its listeners. It needs a tokio runtime with I/O and time enabled.
///
/// It verifies, judges, guards and validates as the binary does. Limits on slow clients, and on their
/// connections, are left to the server around it. Clones share one proxy.
#[derive(Clone)]
pub struct ProxyService {
    proxy: Arc<Proxy>,
    client: Option<IpAddr>,
}

/// A response's body. One that is not whole ends in an error, which must abort the response.
pub struct ProxyBody(TimedBody);

impl ProxyService {
    /// A URL signed with any of `keys` is served. It blocks while it reads files.
    ///
    /// `flags` are the binary's, such as `["--max-size", "5120"]`, with the same defaults. One about
    /// keys, rulesets, listeners, clients' connections, logging, reloading or stopping is an error.
    ///
    /// No `CAMOD_` or `GOCAMO_` variable is read. `HTTP_PROXY`, `SSL_CERT_FILE` and their kin are.
    pub fn new(
        keys: impl IntoIterator<Item = Key>,
        rules: Rules,
        flags: &[&str],
    ) -> Result<Self, Error> {
        let proxy = build(Vec::from_iter(keys), rules, flags).map_err(Error::of)?;
        Ok(Self {
            proxy: proxy.into(),
            client: None,
        })
    }

    /// A clone that knows its peer's address, which `--xfwd4` and the defence against robots need.
    #[must_use]
    pub fn for_client(&self, address: IpAddr) -> Self {
        Self {
            proxy: Arc::clone(&self.proxy),
            client: Some(address),
        }
    }

    /// Another name for [`for_client`](Self::for_client).
    #[must_use]
    pub fn for_reader(&self, address: IpAddr) -> Self {
        self.for_client(address)
    }
}

fn build(keys: Vec<Key>, rules: Rules, flags: &[&str]) -> Result<Proxy, BoxError> {
    let (settings, memory) = cli::embedded::settings(flags)?;
    let resources = Resources::without_server(
        Keyring::fixed(keys).ok_or("a service needs at least one key")?,
        Reloadable::fixed(rules.ruleset),
        memory,
    )?;
    Proxy::new(settings, resources)
}

/// A request's body is dropped unread.
impl<B> Service<Request<B>> for ProxyService {
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn call(&self, request: Request<B>) -> Self::Future {
        let (Self { proxy, client }, (mut request, _)) = (self.clone(), request.into_parts());
        if client.is_none() {
            // With no address, the proxy would take the client for a local one on a Unix socket,
            // and might trust this header.
            request.headers.remove(X_FORWARDED_FOR);
        }
        Box::pin(async move {
            let deadline = proxy.deadline();
            let response = proxy.handle(&request, client.as_ref(), deadline).await;
            Ok(response.map(|body| ProxyBody(TimedBody::new(body, deadline))))
        })
    }
}

impl http_body::Body for ProxyBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let chunk = self.0.poll_chunk(cx).map(Result::transpose);
        chunk.map_ok(Frame::data).map_err(Error::of)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_finished()
    }
}

impl fmt::Debug for ProxyService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ProxyService(..)")
    }
}

impl fmt::Debug for ProxyBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ProxyBody(..)")
    }
}
