//! One request, on a pooled connection or a new one.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, HOST, PROXY_AUTHORIZATION};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri};
use tracing::trace;
use url::{Position, Url};

use super::body::OriginBody;
use super::reuse;
use crate::admission::{Admission, Admitted};
use crate::net::urls;
use crate::refusal::Refusal;
use crate::sites::Sites;
use crate::upstream::connect::{self, Connector, DialOptions};
use crate::upstream::origin::Origin;
use crate::upstream::pool::{OriginConnection, Pool, SendError};
use crate::upstream::site::FetchSite;
use crate::upstream::tls::ConnectError;

/// The client. It follows no redirect, and decodes no body.
pub(in crate::upstream) struct OriginClient {
    pub(in crate::upstream) admission: Arc<Admission>,
    pub(in crate::upstream) sites: Arc<Sites>,
    pub(in crate::upstream) connector: Arc<Connector>,
    pub(in crate::upstream) pool: Arc<Pool>,
    pub(in crate::upstream) keep_alive: bool,
}

impl OriginClient {
    pub(super) async fn exchange(
        &self,
        hop: &Admitted,
        mut headers: impl FnMut() -> HeaderMap,
        timeout: Option<Duration>,
        site: Option<&FetchSite>,
    ) -> Result<Response<OriginBody>, ConnectError> {
        let origin = Origin::of(hop.target().url())?;
        // The proxy resolves the name anew for a request on an open connection too.
        let proxied = self.connector.router.judge_proxied(hop).await?;
        let (mut may_be_pooled, mut may_resume) = (true, true);
        loop {
            let idle = may_be_pooled
                .then(|| self.pool.take_idle(&origin))
                .flatten();
            let mut connection = match idle {
                Some(idle) => idle,
                None => {
                    let options = DialOptions {
                        timeout,
                        may_resume,
                    };
                    Box::pin(self.connect(hop, &origin, may_be_pooled, options, site)).await?
                }
            };
            let is_pooled = connection.times_pooled > 0;
            if is_pooled && !reuse::is_fit(&self.connector.router, hop, &mut connection) {
                connection.close();
                continue;
            }
            if let Some(peer) = &proxied {
                connection.peer = peer.clone();
            }
            if let Some(name) = &connection.peer.full_name
                && let Err(denial) = self.admission.check_full_name(hop.target(), name)
            {
                self.pool.release(connection);
                return Err(denial.into());
            }
            if let Some(address) = connection.peer.address
                && let Err(denial) = self.admission.check_unlisted(hop.target(), address)
            {
                // The name may have other addresses, which a new dial will find.
                match mem::replace(&mut may_be_pooled, false) {
                    true => continue,
                    false => return Err(denial.into()),
                }
            }
            let peer = &connection.peer;
            (self.admission).try_server(hop, peer.full_name.as_deref(), peer.addresses());
            site.inspect(|site| site.note(&origin, peer.address));
            let request = self.request(hop, &origin, headers())?;
            let outcome = if is_pooled {
                trace!(step = "connect", "the open connection is used again");
                self.connector.metrics.reuses.inc();
                reuse::send(&mut connection, request, &self.pool, timeout).await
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
                (Ok(response), _) => {
                    if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED
                        && self.egress_proxy(hop).is_some()
                    {
                        return Err(Refusal::Egress("proxy authorization required".into()).into());
                    }
                    let pool = Arc::clone(&self.pool);
                    return Ok(OriginBody::of(response, connection, pool, timeout));
                }
            }
        }
    }

    async fn connect(
        &self,
        hop: &Admitted,
        origin: &Origin,
        may_be_pooled: bool,
        options: DialOptions,
        site: Option<&FetchSite>,
    ) -> Result<Box<OriginConnection>, ConnectError> {
        site.inspect(|site| site.note(origin, None));
        let route = self.connector.router.route(hop).await?;
        if let Some(name) = &route.full_name {
            self.admission.check_full_name(hop.target(), name)?;
        }
        (self.admission).try_server(hop, route.full_name.as_deref(), route.origin_addresses());
        site.inspect(|site| site.note(origin, route.origin_addresses().first().copied()));
        let (dial, key) = (
            Arc::clone(&self.connector).dial(route, options),
            origin.clone(),
        );
        let memory = self.connector.memory.clone();
        let dial = async move { Ok(Box::new(OriginConnection::new(key, dial.await?, &memory))) };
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
        *request.headers_mut() = headers;
        Ok(request)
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
