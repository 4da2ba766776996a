//! One request to one origin, with reqwest's own initiatives turned off.

use std::sync::Arc;
use std::time::Duration;

use http::header::CONNECTION;
use http::{HeaderMap, HeaderValue, Method, Response};
use reqwest::{ClientBuilder, redirect, retry};

use super::resolver::GuardedResolver;
use super::{Settings, failure, roots};
use crate::admission::Admitted;
use crate::guard::Guard;
use crate::refusal::Refusal;

const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MOST_IDLE_PER_ORIGIN: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SetupError {
    #[error(transparent)]
    Roots(#[from] roots::RootsError),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot set up the HTTP client: {0}")]
    Http(#[from] reqwest::Error),
}

pub(super) struct Client {
    direct: reqwest::Client,
    keep_alive: bool,
}

impl Client {
    pub(super) fn new(settings: &Settings, guard: Arc<Guard>) -> Result<Self, SetupError> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots::load()?)
            .with_no_client_auth();
        tls.alpn_protocols = vec![b"http/1.1".to_vec()];

        let direct = builder(settings, tls).dns_resolver(GuardedResolver::new(guard));
        Ok(Self {
            direct: direct.build()?,
            keep_alive: settings.keep_alive,
        })
    }

    pub(super) async fn send(
        &self,
        hop: &Admitted,
        method: Method,
        mut headers: HeaderMap,
    ) -> Result<Response<reqwest::Body>, Refusal> {
        if !self.keep_alive {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let mut request = reqwest::Request::new(method, hop.target().without_credentials());
        *request.headers_mut() = headers;
        match self.direct.execute(request).await {
            Ok(answer) => Ok(answer.into()),
            Err(error) => Err(failure::classify(error)),
        }
    }
}

fn builder(settings: &Settings, tls: rustls::ClientConfig) -> ClientBuilder {
    let builder = ClientBuilder::new()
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
        // On a shared HTTP/2 connection, one stalled reader could stall the others.
        .http1_only()
        .http1_title_case_headers()
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .pool_idle_timeout(POOL_IDLE_TIMEOUT)
        .pool_max_idle_per_host(if settings.keep_alive {
            MOST_IDLE_PER_ORIGIN
        } else {
            0
        });
    match settings.timeout {
        // Shared out among a name's addresses, so a silent one leaves time for the next.
        Some(timeout) => builder.connect_timeout(timeout),
        None => builder,
    }
}
