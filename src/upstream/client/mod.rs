//! The HTTP client for origins: one request, on a pooled connection or a new one.

mod body;
mod buffers;
mod reuse;

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, HOST, LOCATION, PROXY_AUTHORIZATION, USER_AGENT, VIA};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use tokio::time::timeout;
use tracing::{debug, trace};
use url::{Position, Url};

use super::connect::{self, Connector};
use super::origin::Origin;
use super::pool::{OriginConnection, Pool, SendError};
use super::race;
use super::site::FetchSite;
use super::tls::{self, ConnectError, MAX_FETCHED_ISSUERS, MissingIssuer};
use crate::admission::{Admission, Admitted};
use crate::headers::list;
use crate::net::urls;
use crate::refusal::Refusal;
use crate::target::Target;
pub(super) use body::OriginBody;
pub(super) use buffers::BufferBudget;

/// The limit on the file of an issuer's certificate.
const MAX_ISSUER_SIZE: usize = 32 << 10;
/// The limit on the download of an issuer's certificate, within the request's own.
const MAX_ISSUER_TIME: Duration = Duration::from_secs(3);
const MAX_ISSUER_REDIRECTS: usize = 2;
/// How long one URL of an issuer has before the next is tried beside it.
const ISSUER_HEAD_START: Duration = Duration::from_millis(500);

/// The client. It follows no redirect, and decodes no body.
pub(super) struct OriginClient {
    pub(super) admission: Arc<Admission>,
    pub(super) connector: Arc<Connector>,
    pub(super) pool: Arc<Pool>,
    pub(super) buffers: BufferBudget,
    pub(super) keep_alive: bool,
}

/// An extension that marks a response whose origin was found under a search domain. The rules have
/// then judged a name that the target does not show.
#[derive(Clone)]
pub(crate) struct SearchedName;

impl OriginClient {
    /// Sends a request. `headers` is called for each attempt, and `site` is told where it goes.
    pub(super) async fn send(
        &self,
        hop: &Admitted,
        method: &Method,
        mut headers: impl FnMut() -> HeaderMap,
        site: &FetchSite,
    ) -> Result<Response<OriginBody>, Refusal> {
        for _ in 0..=MAX_FETCHED_ISSUERS {
            match self.exchange(hop, method, &mut headers, Some(site)).await {
                Ok(response) => return Ok(response),
                Err(ConnectError::Failed(cause)) => return Err(cause),
                Err(ConnectError::MissingIssuer(missing)) => {
                    Box::pin(self.fetch_issuer(missing, headers())).await?
                }
            }
        }
        Err(tls::unfetched_issuer())
    }

    async fn exchange(
        &self,
        hop: &Admitted,
        method: &Method,
        mut headers: impl FnMut() -> HeaderMap,
        site: Option<&FetchSite>,
    ) -> Result<Response<OriginBody>, ConnectError> {
        let origin = Origin::of(hop.target().url())?;
        let (mut may_be_pooled, mut may_resume) = (true, true);
        loop {
            let idle = may_be_pooled
                .then(|| self.pool.take_idle(&origin))
                .flatten();
            let mut connection = match idle {
                Some(idle) => idle,
                None => {
                    Box::pin(self.connect(hop, &origin, may_be_pooled, may_resume, site)).await?
                }
            };
            let is_pooled = connection.times_pooled > 0;
            if is_pooled && reuse::has_moved(&self.connector.router, hop, &mut connection) {
                connection.close();
                continue;
            }
            if let Some(name) = &connection.full_name
                && let Err(denial) = self.admission.check_full_name(hop, name)
            {
                self.pool.release(connection);
                return Err(denial.into());
            }
            if let Some(address) = connection.address
                && let Err(denial) = self.admission.check_unlisted(hop.target(), address)
            {
                // The name may have other addresses, which a new dial will find.
                match mem::replace(&mut may_be_pooled, false) {
                    true => continue,
                    false => return Err(denial.into()),
                }
            }
            site.inspect(|site| site.note(&origin, connection.address));
            let request = self.request(hop, &origin, method, headers())?;
            let outcome = if is_pooled {
                trace!(step = "connect", "the open connection is used again");
                self.connector.metrics.reuses.inc();
                reuse::send(&mut connection, request, &self.pool, self.connector.timeout).await
            } else {
                connection.send(request).await
            };
            match (outcome, connection.resumed.take()) {
                // An origin may close an idle connection just as we reuse it, and its others too.
                (Err(SendError { is_lost: true, .. }), _) if is_pooled => may_be_pooled = false,
                (Ok(response), _)
                    if is_pooled && response.status() == StatusCode::REQUEST_TIMEOUT =>
                {
                    may_be_pooled = false;
                }
                // We have the last word in a resumed handshake, so a server may abort it after that.
                (Err(SendError { is_lost, cause }), Some(server))
                    if is_lost || matches!(cause, Refusal::Tls(_)) =>
                {
                    self.connector.tls.forget(&server);
                    (may_be_pooled, may_resume) = (false, false);
                }
                (Err(SendError { cause, .. }), _) => return Err(cause.into()),
                (Ok(mut response), _) => {
                    if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED
                        && self.egress_proxy(hop).is_some()
                    {
                        return Err(Refusal::Egress("proxy authorization required".into()).into());
                    }
                    if connection.full_name.is_some() {
                        response.extensions_mut().insert(SearchedName);
                    }
                    let (pool, limit) = (Arc::clone(&self.pool), self.connector.timeout);
                    return Ok(OriginBody::of(
                        response,
                        connection,
                        pool,
                        &self.buffers,
                        limit,
                    ));
                }
            }
        }
    }

    async fn connect(
        &self,
        hop: &Admitted,
        origin: &Origin,
        may_be_pooled: bool,
        may_resume: bool,
        site: Option<&FetchSite>,
    ) -> Result<Box<OriginConnection>, ConnectError> {
        site.inspect(|site| site.note(origin, None));
        let route = self.connector.router.route(hop).await?;
        if let Some(name) = &route.full_name {
            self.admission.check_full_name(hop, name)?;
        }
        site.inspect(|site| site.note(origin, route.origin_addresses().first().copied()));
        let (dial, key) = (
            Arc::clone(&self.connector).dial(route, may_resume),
            origin.clone(),
        );
        let dial = async move { Ok(Box::new(OriginConnection::new(key, dial.await?))) };
        match may_be_pooled {
            true => self.pool.take_or_dial(origin, dial).await,
            false => dial.await,
        }
    }

    fn egress_proxy(&self, hop: &Admitted) -> Option<&Url> {
        self.connector.router.egress.proxy_for(hop.target().url())
    }

    fn request(
        &self,
        hop: &Admitted,
        origin: &Origin,
        method: &Method,
        mut headers: HeaderMap,
    ) -> Result<Request<String>, Refusal> {
        let url = hop.target().url();
        let forwarder = self.egress_proxy(hop);
        let uri = match forwarder
            .filter(|proxy| !connect::needs_tunnel(url.scheme() == "https", proxy))
        {
            Some(proxy) => {
                headers.extend(urls::basic_auth(proxy).map(|login| (PROXY_AUTHORIZATION, login)));
                request_target(hop.target().without_credentials().as_str())
            }
            None => request_target(&url[Position::BeforePath..]),
        };
        headers.insert(HOST, origin.authority.clone());
        if !self.keep_alive {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let mut request = Request::new(String::new());
        *request.uri_mut() = uri?;
        *request.method_mut() = method.clone();
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// Gets a certificate that may complete an origin's chain, for the next handshake.
    async fn fetch_issuer(
        &self,
        missing: MissingIssuer,
        headers: HeaderMap,
    ) -> Result<(), Refusal> {
        // Nothing of the client's request goes to the issuer.
        let (headers, mut attempts) = (list::only(&[USER_AGENT, VIA], &headers), Vec::new());
        for url in &missing.urls {
            let download = async {
                let download = timeout(MAX_ISSUER_TIME, self.download_issuer(url, &headers));
                download.await.unwrap_or(Err(Refusal::Timeout))
            };
            attempts.push(async {
                let fetched = self.connector.tls.issuers().fetch(url, download).await;
                fetched.inspect_err(|cause| {
                    debug!(%cause, "cannot fetch a certificate's issuer");
                    trace!(step = "tls", "that certificate cannot be fetched: {cause}");
                })
            });
        }
        let descriptors = &self.connector.descriptors;
        let fetched = race::first_success(attempts, ISSUER_HEAD_START, descriptors).await;
        fetched.map_err(|causes| match causes.contains(&Refusal::OutOfDescriptors) {
            true => Refusal::OutOfDescriptors,
            false => missing.cause.clone(),
        })
    }

    async fn download_issuer(&self, url: &str, headers: &HeaderMap) -> Result<Vec<u8>, Refusal> {
        let mut target = Target::of_issuer(url)?;
        for _ in 0..=MAX_ISSUER_REDIRECTS {
            trace!(
                step = "tls",
                "the origin left out a certificate, which is at {}",
                target.without_credentials()
            );
            let hop = self.admission.admit_issuer(target)?;
            let (parts, mut body) = match self
                .exchange(&hop, &Method::GET, || headers.clone(), None)
                .await
            {
                Ok(response) => response.into_parts(),
                Err(ConnectError::Failed(cause)) => return Err(cause),
                Err(ConnectError::MissingIssuer(_)) => return Err(tls::unfetched_issuer()),
            };
            match parts.headers.get(LOCATION) {
                Some(next) if parts.status.is_redirection() => {
                    target = hop.target().redirected_to(next.as_bytes())?
                }
                _ if parts.status != StatusCode::OK => {
                    return Err(Refusal::origin_status(parts.status));
                }
                _ => return read_issuer(&mut body).await,
            }
        }
        Err(Refusal::TooManyRedirects)
    }
}

/// A URL or its path as it is sent. Chromium escapes a `|` in a path, which the URL standard leaves
/// alone and Tomcat refuses. The rules and the log still see it as it was signed.
fn request_target(text: &str) -> Result<Uri, Refusal> {
    let (path, query) = text.split_at(text.find('?').unwrap_or(text.len()));
    let parsed = match path.contains('|') {
        true => (path.replace('|', "%7C") + query).parse(),
        false => text.parse(),
    };
    parsed.map_err(|_| Refusal::BadUrl)
}

async fn read_issuer(body: &mut OriginBody) -> Result<Vec<u8>, Refusal> {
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
