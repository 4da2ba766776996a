//! The HTTP client for origins. It follows no redirect, and decodes no body.
//!
//! An exchange is one request, on a pooled connection or a new one. It is made again after each
//! certificate that its origin's chain lacks has been fetched.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, HOST, USER_AGENT, VIA};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri};
use hyper::body::Incoming;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{debug, trace};

use super::body::OriginBody;
use super::connect::{
    AddressCheck, Connector, DEFAULT_DIAL_TIMEOUT, DialOptions, Router, request_target,
};
use super::failure::{self, ConnectError};
use super::origin::{FetchSite, Origin};
use super::pool::{OriginConnection, Pool, SendError};
use super::race;
use super::tls::MAX_FETCHED_ISSUERS;
use crate::admission::{Admission, Admitted, PeerRefusal};
use crate::headers::{list, redirect_location};
use crate::refusal::Refusal;
use crate::sites::Sites;
use crate::target::Target;

/// The bounds on how long a request on a reused connection may go unacknowledged. Between them it is
/// a quarter of `--timeout`, which leaves the rest for a new connection.
const MIN_ACK_WAIT: Duration = Duration::from_millis(250);
const MAX_ACK_WAIT: Duration = Duration::from_secs(2);

/// The limit on the file of an issuer's certificate.
const MAX_ISSUER_SIZE: usize = 32 << 10;
/// The limit on the download of an issuer's certificate, within the request's own.
const MAX_ISSUER_TIME: Duration = Duration::from_secs(3);
const MAX_ISSUER_REDIRECTS: usize = 2;
/// How long one URL of an issuer has before the next is tried beside it.
const ISSUER_HEAD_START: Duration = Duration::from_millis(500);

/// The sender of one hop's request.
pub(super) struct OriginClient {
    pub(super) admission: Arc<Admission>,
    pub(super) sites: Arc<Sites>,
    pub(super) router: Arc<Router>,
    pub(super) connector: Arc<Connector>,
    pub(super) pool: Arc<Pool>,
    pub(super) keep_alive: bool,
}

impl OriginClient {
    /// Sends a request. `headers` is called for each attempt, and `site` is told where it goes.
    pub(super) async fn send(
        &self,
        hop: &Admitted,
        mut headers: impl FnMut() -> HeaderMap,
        timeout: Option<Duration>,
        site: &FetchSite,
    ) -> Result<Response<OriginBody>, Refusal> {
        for _ in 0..=MAX_FETCHED_ISSUERS {
            match self.exchange(hop, &mut headers, timeout, site).await {
                Ok(response) => return Ok(response),
                Err(error) if error.issuer_urls.is_empty() => return Err(error.cause),
                Err(error) => Box::pin(self.fetch_issuer(hop, error, headers())).await?,
            }
        }
        Err(failure::unfetched_issuer())
    }

    async fn exchange(
        &self,
        hop: &Admitted,
        mut headers: impl FnMut() -> HeaderMap,
        timeout: Option<Duration>,
        site: &FetchSite,
    ) -> Result<Response<OriginBody>, ConnectError> {
        let origin = Origin::of(hop.target().url())?;
        // The proxy resolves the name anew for a request on an open connection too.
        let proxied = self.router.judge_proxied(hop).await?;
        let mut options = DialOptions {
            limit: timeout.unwrap_or(DEFAULT_DIAL_TIMEOUT),
            may_resume: true,
        };
        let mut may_be_pooled = true;
        loop {
            let mut connection = if may_be_pooled && let Some(idle) = self.pool.take_idle(&origin) {
                idle
            } else {
                Box::pin(self.connect(hop, &origin, may_be_pooled, options, site)).await?
            };
            let is_pooled = connection.times_pooled > 0;
            if is_pooled && !self.is_fit(&mut connection, hop) {
                connection.close();
                continue;
            }
            if let Some(peer) = &proxied {
                connection.peer = peer.clone();
            }
            match self.admission.check_peer(hop, &connection.peer) {
                Ok(()) => site.note(&origin, connection.peer.address),
                Err(PeerRefusal::Name(refusal)) => {
                    self.pool.release(connection);
                    return Err(refusal.into());
                }
                // The name may have other addresses, which a new dial will find.
                Err(PeerRefusal::Address(_)) if may_be_pooled => {
                    may_be_pooled = false;
                    continue;
                }
                Err(PeerRefusal::Address(refusal)) => return Err(refusal.into()),
            }

            let request = self.request(hop, &origin, headers())?;
            let outcome = if is_pooled {
                self.reuse(&mut connection, request, timeout).await
            } else {
                connection.send(request).await
            };
            let resumed = connection.resumed.take();
            match outcome {
                // An origin may close an idle connection just as we reuse it, and its others too.
                Err(error) if is_pooled && error.is_lost => {}
                Ok(response) if is_pooled && response.status() == StatusCode::REQUEST_TIMEOUT => {}
                Err(SendError { cause, is_lost }) => {
                    // We have the last word in a resumed handshake, so a server may abort it after that.
                    let is_abort = is_lost || matches!(cause, Refusal::Tls(_));
                    match resumed {
                        Some(server) if is_abort => self.connector.tls.forget(&server),
                        _ => return Err(cause.into()),
                    }
                    options.may_resume = false;
                }
                Ok(response) => {
                    let wants_login =
                        response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED;
                    if wants_login && proxied.is_some() {
                        return Err(Refusal::Egress("proxy authorization required".into()).into());
                    }
                    return Ok(OriginBody::of(response, connection, &self.pool, timeout));
                }
            }
            // What has not returned is tried again, on a new connection.
            may_be_pooled = false;
        }
    }

    async fn connect(
        &self,
        hop: &Admitted,
        origin: &Origin,
        may_be_pooled: bool,
        options: DialOptions,
        site: &FetchSite,
    ) -> Result<Box<OriginConnection>, ConnectError> {
        site.note(origin, None);
        let route = self.router.route(hop).await?;
        if let Some(name) = &route.full_name {
            self.admission.check_full_name(hop.target(), name)?;
        }
        let addresses = route.origin_addresses();
        self.admission
            .try_server(hop, route.full_name.as_deref(), addresses);
        site.note(origin, addresses.first().copied());

        let connector = Arc::clone(&self.connector);
        let dialled = origin.clone();
        let dial = async move {
            let link = connector.dial(&route, options).await?;
            let memory = &connector.memory;
            Ok(OriginConnection::new(dialled, link, &route, memory))
        };
        if may_be_pooled {
            self.pool.take_or_dial(origin, dial).await
        } else {
            dial.await
        }
    }

    /// Whether a connection from the pool is as good as a new one. While it was idle, its buffer may have
    /// ceased to suit the memory that is free, or its name may have left its address.
    fn is_fit(&self, connection: &mut OriginConnection, hop: &Admitted) -> bool {
        if !connection.socket.buffer().suits_a_response() {
            return false;
        }
        if let Some(expiry) = connection.address_expires
            && expiry <= Instant::now()
        {
            match self.router.check(hop, connection.socket.peer().ip()) {
                AddressCheck::Moved => return false,
                AddressCheck::HoldsUntil(later) => connection.address_expires = Some(later),
                AddressCheck::Unknown => {}
            }
        }
        true
    }

    /// Sends a request on a connection from the pool.
    ///
    /// A peer that has vanished, or that a NAT has forgotten, acknowledges nothing. The kernel can thus
    /// tell it from a slow origin, which is never asked twice. It cannot see past a tunnel, so after the
    /// same silence the origin's connections that have been idle all the while are closed too.
    async fn reuse(
        &self,
        connection: &mut OriginConnection,
        request: Request<String>,
        timeout: Option<Duration>,
    ) -> Result<Response<Incoming>, SendError> {
        trace!(step = "connect", "the open connection is used again");
        self.connector.metrics.reuses.inc();
        let limit = MAX_ACK_WAIT.min(timeout.unwrap_or(Duration::MAX) / 4);
        connection.limit_wait_for_ack(limit.max(MIN_ACK_WAIT));
        let origin = connection.origin.clone();
        let began = Instant::now();
        let mut response = pin!(connection.send(request));
        let early = timeout_at(began + limit, &mut response).await;
        if !matches!(early, Ok(Ok(_))) && began.elapsed() >= limit {
            self.pool.close_older(&origin, began);
        }
        match early {
            Ok(outcome) => outcome,
            Err(_) => response.await,
        }
    }

    fn request(
        &self,
        hop: &Admitted,
        origin: &Origin,
        mut headers: HeaderMap,
    ) -> Result<Request<String>, Refusal> {
        let url = hop.target().url();
        let target = request_target(url, self.router.egress.proxy_for(url), &mut headers);
        headers.insert(HOST, origin.authority.clone());
        if !self.keep_alive {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let mut request = Request::new(String::new());
        *request.uri_mut() = escape_bars(&target)?;
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// Gets a certificate that may complete an origin's chain, for the next handshake.
    async fn fetch_issuer(
        &self,
        hop: &Admitted,
        missing: ConnectError,
        headers: HeaderMap,
    ) -> Result<(), Refusal> {
        // Nothing of the client's request, or of the origin's site, goes to the issuer.
        let headers = list::only(&[VIA], &headers);
        let verifier = &self.connector.tls.verifier;
        let mut attempts = Vec::new();
        for url in &missing.issuer_urls {
            let download = async {
                let download = timeout(MAX_ISSUER_TIME, self.download_issuer(hop, url, &headers));
                download.await.unwrap_or(Err(Refusal::Timeout))
            };
            attempts.push(async {
                let fetched = verifier.fetch_issuer(url, download).await;
                fetched.inspect_err(|cause| {
                    debug!(%cause, "cannot fetch a certificate's issuer");
                    trace!(step = "tls", "that certificate cannot be fetched: {cause}");
                })
            });
        }
        let descriptors = &self.connector.descriptors;
        match race::first_success(attempts, ISSUER_HEAD_START, descriptors).await {
            Ok(()) => Ok(()),
            Err(causes) if causes.contains(&Refusal::OutOfDescriptors) => {
                Err(Refusal::OutOfDescriptors)
            }
            Err(_) => Err(missing.cause),
        }
    }

    async fn download_issuer(
        &self,
        origin: &Admitted,
        url: &str,
        headers: &HeaderMap,
    ) -> Result<Vec<u8>, Refusal> {
        let mut target = Target::parse(url.as_bytes())?;
        for _ in 0..=MAX_ISSUER_REDIRECTS {
            trace!(
                step = "tls",
                "the origin left out a certificate, which is at {}",
                target.without_credentials()
            );
            let hop = self.admission.admit_issuer(origin, target)?;
            let site = self.sites.of(hop.target().url());
            let mut headers = headers.clone();
            headers.insert(USER_AGENT, site.user_agent_under(&self.admission.rules));
            // An issuer's host counts toward no fetch's site.
            let uncounted = FetchSite::default();
            let exchange = self.exchange(&hop, || headers.clone(), site.timeout, &uncounted);
            let response = match exchange.await {
                Ok(response) => response,
                Err(error) if error.issuer_urls.is_empty() => return Err(error.cause),
                Err(_) => return Err(failure::unfetched_issuer()),
            };
            let status = response.status();
            if status == StatusCode::OK {
                return read_issuer(response.into_body()).await;
            }
            let Some(location) = redirect_location(status, response.headers()) else {
                return Err(Refusal::origin_status(status));
            };
            target = hop.target().redirected_to(location.as_bytes())?;
        }
        Err(Refusal::TooManyRedirects)
    }
}

async fn read_issuer(mut body: OriginBody) -> Result<Vec<u8>, Refusal> {
    let mut file = Vec::new();
    while let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx)).await? {
        if file.len() + chunk.len() > MAX_ISSUER_SIZE {
            return Err(Refusal::Protocol(
                "it is too large for a certificate".into(),
            ));
        }
        file.extend(chunk);
    }
    Ok(file)
}

/// A request's target as it is sent. Chromium escapes a `|` in a path, which the URL standard leaves
/// alone and Tomcat refuses. The rules and the log still see it as it was signed.
fn escape_bars(target: &str) -> Result<Uri, Refusal> {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let parsed = if path.contains('|') {
        (path.replace('|', "%7C") + query).parse()
    } else {
        target.parse()
    };
    parsed.map_err(|_| Refusal::BadUrl)
}
