//! Making a connection: the route to an origin, the dial, any tunnel, and TLS.

mod buffer;
mod route;
mod socket;
pub(crate) mod socks;
mod tunnel;

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::trace;
use url::Url;

use super::metrics::UpstreamMetrics;
use super::origin::Peer;
use super::tls::{self, ConnectError, SessionKey, TlsClient};
use super::{failure, race};
use crate::memory::Memory;
use crate::net::DescriptorBudget;
use crate::refusal::Refusal;
pub(super) use buffer::LEAN_BUFFER_SIZE;
pub(super) use route::{AddressCheck, Router};
use route::{Endpoint, Route, blame_the_proxy};
pub(super) use socket::{MIN_READ_SIZE, OriginSocket, OriginStream};

/// How long an address has before the next is tried beside it (RFC 8305, section 5).
const HEAD_START: Duration = Duration::from_millis(250);
/// The limit on a dial under `--timeout 0`.
const DEFAULT_DIAL_TIMEOUT: Duration = Duration::from_secs(120);

/// The maker of connections to origins.
pub(super) struct Connector {
    pub(super) router: Router,
    pub(super) tls: TlsClient,
    pub(super) descriptors: Arc<DescriptorBudget>,
    pub(super) memory: Memory,
    pub(super) metrics: UpstreamMetrics,
}

/// How one dial is made.
#[derive(Clone, Copy)]
pub(super) struct DialOptions {
    /// That of the origin's site.
    pub(super) timeout: Option<Duration>,
    pub(super) may_resume: bool,
}

/// A stream, and the socket that it rests on.
pub(super) struct Link {
    pub(super) stream: OriginStream,
    pub(super) socket: OriginSocket,
    /// The server of the outermost TLS, if its session was resumed.
    pub(super) resumed: Option<Box<SessionKey>>,
}

/// A new connection.
pub(super) struct Dialled {
    pub(super) link: Link,
    pub(super) peer: Peer,
    /// When the TTL of the name that was dialled ends.
    pub(super) address_expires: Option<Instant>,
}

impl DialOptions {
    fn limit(self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_DIAL_TIMEOUT)
    }
}

impl Connector {
    pub(super) async fn dial(
        self: Arc<Self>,
        route: Route,
        options: DialOptions,
    ) -> Result<Dialled, ConnectError> {
        self.metrics.dials.inc();
        let link = tokio::time::timeout(options.limit(), self.open(&route, options)).await;
        let link = link.map_err(|_| Refusal::Timeout)??;
        Ok(Dialled {
            peer: Peer {
                address: route.proxy.is_none().then(|| link.socket.peer().ip()),
                choices: (route.origin_addresses().len() > 1)
                    .then(|| route.origin_addresses().into()),
                full_name: route.full_name,
            },
            link,
            address_expires: route.expires,
        })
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
            link.stream = tunnel::open(link.stream, proxy, &origin.host, origin.port).await?;
            Ok(link)
        };
        Box::pin(self.secure(tunnel, origin, options)).await
    }

    /// Connects to one of a route's addresses. If those are of one family and lead nowhere, the
    /// other is waited for after all.
    async fn connect(&self, route: &Route, port: u16) -> Result<Link, Refusal> {
        let first = self.connect_to_any(route.addresses(), port);
        if !route.is_partial() {
            return first.await;
        }
        let late = async {
            let addresses = self.router.late_addresses(route).await;
            self.connect_to_any(&addresses.unwrap_or_default(), port)
                .await
        };
        let either = race::with_fallback(first, HEAD_START, late, &self.descriptors);
        Box::pin(either).await.map_err(|(cause, _)| cause)
    }

    async fn connect_to_any(&self, addresses: &[IpAddr], port: u16) -> Result<Link, Refusal> {
        let attempts = Vec::from_iter(addresses.iter().map(|&address| {
            OriginSocket::connect(
                SocketAddr::new(address, port),
                &self.descriptors,
                &self.memory,
            )
        }));
        let errors = match race::first_success(attempts, HEAD_START, &self.descriptors).await {
            Ok(socket) => {
                return Ok(Link {
                    stream: Box::new(socket.clone()),
                    socket,
                    resumed: None,
                });
            }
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
        let shake_hands = |link: Link, may_resume| {
            let (is_offered, handshake) = self.tls.connect(&server, link.stream, may_resume);
            let server = &server;
            (is_offered, async move {
                let (stream, is_resumed) = handshake.await?;
                Ok(Link {
                    stream,
                    socket: link.socket,
                    resumed: is_resumed.then(|| server.clone().into()),
                })
            })
        };
        let (is_offered, first) = shake_hands(link, options.may_resume);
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
            shake_hands(Box::pin(open()).await?, false).1.await
        };
        let either = race::with_fallback(first, options.limit() / 2, afresh, &self.descriptors);
        Box::pin(either).await.map_err(|(_, cause)| cause)
    }
}

/// Whether a proxy carries bytes to the origin. Otherwise it takes the request itself.
pub(super) fn needs_tunnel(is_https: bool, proxy: &Url) -> bool {
    is_https || proxy.scheme() == "socks5h"
}
