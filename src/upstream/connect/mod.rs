//! Making a connection, for an image or for a list: the dial along a route, any tunnel, and TLS.

mod route;
mod socket;
pub(crate) mod socks;

use std::borrow::Cow;
use std::future::ready;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::PROXY_AUTHORIZATION;
use http::{HeaderMap, Uri};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::rt::TokioIo;
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;
use tower::{ServiceExt, service_fn};
use tracing::trace;
use url::{Host, Position, Url};

use super::failure::{self, ConnectError, root_cause};
use super::tls::{self, SessionKey, TlsClient};
use super::{UpstreamMetrics, race};
use crate::memory::Memory;
use crate::net::{DescriptorBudget, urls};
use crate::refusal::Refusal;
use crate::util::BoxError;
pub(crate) use route::Route;
pub(super) use route::{AddressCheck, Router};
use route::{Endpoint, blame_the_proxy};
pub(super) use socket::{LEAN_BUFFER_SIZE, MIN_READ_SIZE, OriginSocket, OriginStream};

/// How long an address has before the next is tried beside it (RFC 8305, section 5).
const HEAD_START: Duration = Duration::from_millis(250);
/// The limit on a dial under `--timeout 0`.
pub(super) const DEFAULT_DIAL_TIMEOUT: Duration = Duration::from_mins(2);

/// The maker of connections.
pub(crate) struct Connector {
    pub(super) tls: TlsClient,
    pub(crate) descriptors: Arc<DescriptorBudget>,
    pub(super) memory: Memory,
    pub(super) metrics: UpstreamMetrics,
}

/// How one dial is made.
#[derive(Clone, Copy)]
pub(super) struct DialOptions {
    /// The limit on the whole dial.
    pub(super) limit: Duration,
    pub(super) may_resume: bool,
}

/// A stream, and the socket that it rests on.
pub(super) struct Link {
    pub(super) stream: OriginStream,
    pub(super) socket: OriginSocket,
    /// The server of the outermost TLS, if its session was resumed.
    pub(super) resumed: Option<Box<SessionKey>>,
}

/// A CONNECT request and its response. Its error is the text of the cause.
type Connect = Pin<Box<dyn Future<Output = Result<TokioIo<OriginStream>, String>> + Send>>;

impl Connector {
    pub(super) fn new(
        roots: Vec<CertificateDer<'static>>,
        descriptors: &Arc<DescriptorBudget>,
        memory: &Memory,
        metrics: &UpstreamMetrics,
    ) -> Result<Self, BoxError> {
        let tls = TlsClient::new(roots, memory);
        Ok(Self {
            tls: tls.map_err(|error| format!("cannot set up TLS: {error}"))?,
            descriptors: Arc::clone(descriptors),
            memory: memory.clone(),
            metrics: metrics.clone(),
        })
    }

    /// One that trusts whom fetches trust, and counts toward none of their budgets or metrics.
    pub(crate) fn for_one_task() -> Result<Self, BoxError> {
        let descriptors = DescriptorBudget::for_one_task();
        let metrics = UpstreamMetrics::new(None)?;
        let roots = tls::load_roots()?;
        Self::new(roots, &descriptors, &Memory::default(), &metrics)
    }

    /// A stream for one request, which its caller bounds in time.
    pub(crate) async fn dial_once(&self, route: &Route) -> Result<OriginStream, Refusal> {
        let options = DialOptions {
            limit: DEFAULT_DIAL_TIMEOUT,
            may_resume: false,
        };
        let link = self.dial(route, options).await;
        Ok(link.map_err(|error| error.cause)?.stream)
    }

    pub(super) async fn dial(
        &self,
        route: &Route,
        options: DialOptions,
    ) -> Result<Link, ConnectError> {
        self.metrics.dials.inc();
        let link = timeout(options.limit, self.open(route, options)).await;
        link.map_err(|_| Refusal::Timeout)?
    }

    async fn open(&self, route: &Route, options: DialOptions) -> Result<Link, ConnectError> {
        let origin = &route.origin;
        let Some((proxy, endpoint)) = &route.proxy else {
            let connect = || async { Ok(self.connect(route, origin.port).await?) };
            return self.secure(connect, origin, options).await;
        };
        let connect = || async {
            let link = self.connect(route, endpoint.port).await;
            Ok(link.map_err(blame_the_proxy)?)
        };
        if !needs_tunnel(origin.is_tls, proxy) {
            return Box::pin(self.secure(connect, endpoint, options)).await;
        }
        let tunnel = || async {
            let mut link = self.secure(connect, endpoint, options).await?;
            link.stream = open_tunnel(link.stream, proxy, &origin.host, origin.port).await?;
            Ok(link)
        };
        Box::pin(self.secure(tunnel, origin, options)).await
    }

    /// Connects to one of a route's addresses. If those are of one family and lead nowhere, the
    /// other is waited for after all.
    async fn connect(&self, route: &Route, port: u16) -> Result<Link, Refusal> {
        let first = self.connect_to_any(&route.addresses, port);
        if route.partial.is_none() {
            return first.await;
        }
        let late = async {
            let addresses = route.late_addresses().await.unwrap_or_default();
            self.connect_to_any(&addresses, port).await
        };
        let either = race::with_fallback(first, HEAD_START, late, &self.descriptors);
        Box::pin(either).await.map_err(|(cause, _)| cause)
    }

    async fn connect_to_any(&self, addresses: &[IpAddr], port: u16) -> Result<Link, Refusal> {
        let attempts = addresses
            .iter()
            .map(|&address| SocketAddr::new(address, port))
            .map(|peer| OriginSocket::connect(peer, &self.descriptors, &self.memory))
            .collect();
        let errors = match race::first_success(attempts, HEAD_START, &self.descriptors).await {
            Ok(socket) => return Ok(socket.into()),
            Err(errors) => errors,
        };
        // That this machine has no route for one of the families says the least.
        let causes = errors.iter().map(failure::of_connect);
        let most_telling = causes.min_by_key(|cause| match cause {
            Refusal::OutOfDescriptors => 0,
            Refusal::Connect(ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable, _) => 2,
            _ => 1,
        });
        Err(most_telling.unwrap_or_else(|| Refusal::Dns("the name has no address".into())))
    }

    /// What `open` gives, under TLS if the endpoint speaks it. If a handshake that offers a session
    /// fails or takes half of the time, one without is made on a second link.
    async fn secure<F: Future<Output = Result<Link, ConnectError>>>(
        &self,
        open: impl Fn() -> F,
        endpoint: &Endpoint,
        options: DialOptions,
    ) -> Result<Link, ConnectError> {
        let link = open().await?;
        if !endpoint.is_tls {
            return Ok(link);
        }
        let server = (tls::server_name(&endpoint.host)?, endpoint.port);
        let (is_offered, first) = self.shake_hands(link, &server, options.may_resume);
        if !is_offered {
            return first.await;
        }
        let afresh = async {
            trace!(
                step = "tls",
                "the session is not resumed, so it is dialled again without"
            );
            self.tls.forget(&server);
            self.metrics.dials.inc();
            let (_, second) = self.shake_hands(Box::pin(open()).await?, &server, false);
            second.await
        };
        let either = race::with_fallback(first, options.limit / 2, afresh, &self.descriptors);
        Box::pin(either).await.map_err(|(_, cause)| cause)
    }

    /// Begins a TLS handshake, and tells whether it offers a session.
    fn shake_hands(
        &self,
        link: Link,
        server: &SessionKey,
        may_resume: bool,
    ) -> (bool, impl Future<Output = Result<Link, ConnectError>>) {
        let (is_offered, handshake) = self.tls.connect(server, link.stream, may_resume);
        let secured = async move {
            let (stream, is_resumed) = handshake.await?;
            let socket = link.socket;
            let mut resumed = None;
            if is_resumed {
                self.metrics.resumed_handshakes.inc();
                resumed = Some(server.clone().into());
            } else {
                self.metrics.full_handshakes.inc();
            }
            Ok(Link {
                stream,
                socket,
                resumed,
            })
        };
        (is_offered, secured)
    }
}

impl From<OriginSocket> for Link {
    fn from(socket: OriginSocket) -> Self {
        Self {
            stream: Box::new(socket.clone()),
            socket,
            resumed: None,
        }
    }
}

/// The target of a request for a URL. A proxy that takes the request itself needs the whole URL, and its
/// login is added to `headers`.
pub(crate) fn request_target<'a>(
    url: &'a Url,
    proxy: Option<&Url>,
    headers: &mut HeaderMap,
) -> Cow<'a, str> {
    match proxy {
        Some(proxy) if !needs_tunnel(url.scheme() == "https", proxy) => {
            if let Some(login) = urls::basic_auth(proxy) {
                headers.insert(PROXY_AUTHORIZATION, login);
            }
            String::from(urls::without_credentials(url)).into()
        }
        _ => url[Position::BeforePath..].into(),
    }
}

/// Whether a proxy carries bytes to the origin. Otherwise it takes the request itself.
fn needs_tunnel(is_https: bool, proxy: &Url) -> bool {
    is_https || proxy.scheme() == "socks5h"
}

/// Asks the proxy at the other end of `stream` for a tunnel. The proxy resolves the name.
async fn open_tunnel(
    mut stream: OriginStream,
    proxy: &Url,
    host: &Host,
    port: u16,
) -> Result<OriginStream, Refusal> {
    if proxy.scheme() == "socks5h" {
        let login = urls::has_credentials(proxy).then(|| urls::credentials(proxy));
        let outcome = socks::handshake(&mut stream, login.as_ref(), host, port).await;
        outcome.map_err(|error| Refusal::Egress(error.to_string()))?;
        return Ok(stream);
    }
    let origin = format!("https://{host}:{port}")
        .parse()
        .map_err(|_| Refusal::BadHost)?;
    let tunnelled = http_connect(stream, proxy, origin).await;
    tunnelled.map(TokioIo::into_inner).map_err(Refusal::Egress)
}

fn http_connect(stream: OriginStream, proxy: &Url, origin: Uri) -> Connect {
    // hyper-util's tunnel dials through a service, which here hands over the open stream.
    let mut stream = Some(TokioIo::new(stream));
    let dialled = service_fn(move |_: Uri| ready(stream.take().ok_or("the stream is taken")));
    let mut tunnel = Tunnel::new(Uri::default(), dialled);
    if let Some(login) = urls::basic_auth(proxy) {
        tunnel = tunnel.with_auth(login);
    }
    Box::pin(tunnel.map_err(|error| root_cause(&error)).oneshot(origin))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    const ORIGIN: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

    /// The last message to a proxy that gives these replies, and dials nothing.
    async fn request_to(proxy: &str, replies: &[&[u8]]) -> Vec<u8> {
        let (ours, mut theirs) = duplex(999);
        let serve = async {
            let mut message = Vec::with_capacity(999);
            for reply in replies {
                message.clear();
                theirs.read_buf(&mut message).await.unwrap();
                theirs.write_all(reply).await.unwrap();
            }
            message
        };
        let proxy = proxy.parse().unwrap();
        let tunnel = open_tunnel(Box::new(ours), &proxy, &Host::Ipv6(ORIGIN), 443);
        let (message, tunnel) = tokio::join!(serve, tunnel);
        assert_eq!(tunnel.err(), None);
        message
    }

    #[tokio::test]
    async fn an_ipv6_literal_reaches_either_kind_of_proxy_as_an_address() {
        let connect = request_to("http://proxy.test", &[b"HTTP/1.1 200 OK\r\n\r\n"]).await;
        assert!(connect.starts_with(b"CONNECT [2001:db8::1]:443 HTTP/1.1\r\n"));
        let socks = request_to(
            "socks5h://proxy.test:1080",
            &[&[5, 0], &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]],
        )
        .await;
        assert_eq!(
            socks,
            [&[5, 1, 0, 4][..], &ORIGIN.octets(), &[1, 187]].concat()
        );
    }
}
