//! One request to one origin, with reqwest's own initiatives turned off.

use std::sync::Arc;
use std::time::Duration;

use http::header::CONNECTION;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use reqwest::{ClientBuilder, redirect, retry};

use super::body::OriginBody;
use super::egress::Egress;
use super::pool::{Budget, Pool};
use super::resolver::Resolver;
use super::settings::Settings;
use super::{failure, roots};
use crate::admission::Admitted;
use crate::net::{Capacity, Guard, tls};
use crate::refusal::Refusal;

const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEADERS: usize = 256;
/// A dial goes on when its request has found another connection, so it needs an end of its own.
const MAX_DIAL_TIME: Duration = Duration::from_secs(120);

/// Why the client for origins cannot be set up.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SetupError {
    #[error(transparent)]
    Roots(#[from] roots::RootsError),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot set up the HTTP client: {0}")]
    Http(#[from] reqwest::Error),
}

/// The HTTP client for origins, which sends one request and follows no redirect.
pub(super) struct OriginClient {
    direct: Pool,
    /// Apart from `direct`, so that reaching a private proxy opens nothing to signed URLs.
    proxied: Pool,
    egress: Egress,
    timeout: Option<Duration>,
    keep_alive: bool,
}

impl OriginClient {
    pub(super) fn new(
        settings: &Settings,
        capacity: Capacity,
        guard: Arc<Guard>,
        egress: Egress,
    ) -> Result<Self, SetupError> {
        let mut tls = rustls::ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots::load()?)
            .with_no_client_auth();
        tls.alpn_protocols = vec![b"http/1.1".to_vec()];

        let http = egress.http.clone().map(reqwest::Proxy::http);
        let https = egress.https.clone().map(reqwest::Proxy::https);
        let proxies = http
            .into_iter()
            .chain(https)
            .collect::<Result<Vec<_>, _>>()?;
        let pools_in_use = if proxies.is_empty() { 1 } else { 2 };
        let budget = Budget::new(capacity.idle_origins / pools_in_use);
        let (timeout, keep_alive) = (settings.timeout, settings.keep_alive);
        let max_idle = if keep_alive { capacity.idle_origins } else { 0 };
        let pool = |resolver: Resolver, proxies: Vec<reqwest::Proxy>| {
            let tls = tls.clone();
            Pool::new(Arc::clone(&budget), move || {
                let builder =
                    builder(timeout, max_idle, tls.clone()).dns_resolver(resolver.clone());
                proxies.iter().cloned().fold(builder, ClientBuilder::proxy)
            })
        };
        Ok(Self {
            direct: pool(Resolver::guarded(guard, capacity.lookups), Vec::new())?,
            proxied: pool(Resolver::for_proxies(&egress), proxies)?,
            egress,
            timeout,
            keep_alive,
        })
    }

    pub(super) async fn send(
        &self,
        hop: &Admitted,
        method: &Method,
        mut headers: impl FnMut() -> HeaderMap,
    ) -> Result<Response<OriginBody>, Refusal> {
        let is_proxied = self.egress.carries(hop.target().url());
        let pool = if is_proxied {
            &self.proxied
        } else {
            &self.direct
        };
        let mut request = || {
            let mut request =
                reqwest::Request::new(method.clone(), hop.target().without_credentials());
            *request.headers_mut() = headers();
            if !self.keep_alive {
                request
                    .headers_mut()
                    .insert(CONNECTION, HeaderValue::from_static("close"));
            }
            request
        };
        let mut attempt = pool.send(request()).await;
        // An origin may close an idle connection just as we reuse it, and its others too.
        if attempt.was_pooled && attempt.outcome.as_ref().is_err_and(failure::is_hang_up) {
            attempt = Box::pin(pool.send_afresh(request())).await;
        }
        let response = attempt.outcome.map_err(failure::classify);
        let response =
            response.map(|response| OriginBody::of(response.into(), attempt.lease, self.timeout));
        if is_proxied {
            blame_the_proxy(response)
        } else {
            response
        }
    }
}

/// Behind a proxy, the only name we look up and the only host we dial is the proxy's.
fn blame_the_proxy<B>(outcome: Result<Response<B>, Refusal>) -> Result<Response<B>, Refusal> {
    match outcome {
        Err(Refusal::Dns(detail) | Refusal::Connect(_, detail)) => Err(Refusal::Egress(detail)),
        Ok(response) if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
            Err(Refusal::Egress("proxy authorization required".into()))
        }
        other => other,
    }
}

fn builder(timeout: Option<Duration>, max_idle: usize, tls: rustls::ClientConfig) -> ClientBuilder {
    ClientBuilder::new()
        .tls_backend_preconfigured(tls)
        .no_proxy()
        .redirect(redirect::Policy::none())
        .retry(retry::never())
        .referer(false)
        // A crate that embeds this one may turn reqwest's decompression on.
        .no_gzip()
        .no_brotli()
        .no_deflate()
        .no_zstd()
        // On a shared HTTP/2 connection, one stalled client could stall the others.
        .http1_only()
        .http1_title_case_headers()
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_ignore_invalid_headers_in_responses(true)
        .http1_max_headers(MAX_HEADERS)
        .pool_idle_timeout(POOL_IDLE_TIMEOUT)
        .pool_max_idle_per_host(max_idle)
        // Shared out among a name's addresses, so a silent one leaves time for the next.
        .connect_timeout(timeout.unwrap_or(MAX_DIAL_TIME))
}
