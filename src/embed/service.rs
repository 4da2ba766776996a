//! The proxy as a hyper service, for a program that has a server of its own.

use std::convert::Infallible;
use std::ffi::OsString;
use std::fmt;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Frame;
use hyper::service::Service;

use super::{Error, Rules};
use crate::cli;
use crate::proxy::{Body, Proxy};
use crate::signature::Key;

/// The proxy without its listeners. It needs a tokio runtime with I/O and time enabled.
///
/// It verifies, judges, guards and vets as the binary does. Limits on slow readers, and on their
/// connections, are left to the server around it. Clones share one proxy.
#[derive(Clone)]
pub struct ProxyService {
    proxy: Arc<Proxy>,
    reader: Option<IpAddr>,
}

/// An answer's body. One that is not whole ends in an error, which must abort the response.
pub struct ProxyBody(Body);

impl ProxyService {
    /// `flags` are the binary's, such as `["--max-size", "5120"]`, with the same defaults. One about
    /// keys, rulesets, listeners, readers' connections, logging or the process is an error.
    ///
    /// No `CAMOD_` or `GOCAMO_` variable is read. `HTTP_PROXY`, `SSL_CERT_FILE` and their kin are.
    pub fn new(key: Key, rules: Rules, flags: &[&str]) -> Result<Self, Error> {
        let flags = flags.iter().map(OsString::from);
        let proxy = cli::embedded::proxy(key, rules.ruleset, flags).map_err(Error::of)?;
        Ok(Self {
            proxy: proxy.into(),
            reader: None,
        })
    }

    /// A clone that knows its peer's address, which `--xfwd4` and the defence against robots need.
    #[must_use]
    pub fn for_reader(&self, address: IpAddr) -> Self {
        Self {
            proxy: Arc::clone(&self.proxy),
            reader: Some(address),
        }
    }
}

/// A request's body is dropped unread.
impl<B> Service<Request<B>> for ProxyService {
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn call(&self, request: Request<B>) -> Self::Future {
        let (Self { proxy, reader }, (request, _)) = (self.clone(), request.into_parts());
        Box::pin(async move { Ok(proxy.handle(&request, reader).await.map(ProxyBody)) })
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
