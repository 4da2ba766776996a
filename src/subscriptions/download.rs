//! Downloading a list.
//!
//! Its host is the operator's choice, and may be private. Where that host redirects to is not, so any
//! other host must pass the SSRF guard.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, HeaderValue, StatusCode};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Client, ClientBuilder, Proxy, redirect};
use url::Url;

use crate::VERSION;
use crate::files::ReadError;
use crate::net::{Guard, host};
use crate::upstream::{Egress, NameKind, look_up, root_cause, tls_config};
use crate::util::BoxError;

/// The limit on a list, in bytes, packed or unpacked.
pub(super) const MAX_LIST_SIZE: u64 = 128 << 20;
/// The limit on a whole download.
const MAX_DOWNLOAD_TIME: Duration = Duration::from_secs(60);
/// The limit on each silence of the server.
const MAX_SILENCE: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 5;
/// The error for a redirect that the guard refuses.
const REFUSED_REDIRECT: &str = "it redirects to an address that may not be dialled";

/// A copy of a list. The default stands for none.
#[derive(Default)]
pub(super) struct Download {
    /// As it was sent, and so perhaps gzipped.
    pub(super) body: Vec<u8>,
    /// The headers that ask whether it has changed.
    conditions: HeaderMap,
}

/// The client for one list.
pub(super) struct Downloader {
    url: Url,
    client: Client,
}

/// A resolver that gives only what the guard permits, except for the hosts that the operator named.
struct GuardedResolver {
    guard: Arc<Guard>,
    trusted: Vec<(String, NameKind)>,
}

impl Downloader {
    pub(super) fn new(url: Url, guard: Guard) -> Result<Self, BoxError> {
        let (egress, guard) = (Egress::from_environment()?, Arc::new(guard));
        let named = egress.proxies().chain([&url]);
        let resolver = GuardedResolver {
            guard: Arc::clone(&guard),
            trusted: Vec::from_iter(
                named.map(|url| (host::of(url).into_owned(), NameKind::of_configured(url))),
            ),
        };
        let client = ClientBuilder::new()
            .tls_backend_preconfigured(tls_config()?)
            .proxy(Proxy::custom(move |url| egress.proxy_for(url).cloned()))
            .dns_resolver(resolver)
            .redirect(redirect_policy(guard))
            // It would hold the query.
            .referer(false)
            .user_agent(format!("camod/{VERSION}"))
            .read_timeout(MAX_SILENCE)
            .timeout(MAX_DOWNLOAD_TIME)
            .pool_max_idle_per_host(0);
        Ok(Self {
            url,
            client: client.build()?,
        })
    }

    /// A new copy, or `None` if the server says that `old` still holds. It runs a runtime of its own.
    pub(super) fn download(&self, old: &Download) -> Result<Option<Download>, BoxError> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        runtime.block_on(self.get(old))
    }

    async fn get(&self, old: &Download) -> Result<Option<Download>, BoxError> {
        // reqwest's own message holds the whole URL.
        let without_url = |error: reqwest::Error| root_cause(&error.without_url());
        let request = self
            .client
            .get(self.url.clone())
            .headers(old.conditions.clone());
        let request = request.header(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        let mut response = request.send().await.map_err(without_url)?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_MODIFIED if !old.conditions.is_empty() => return Ok(None),
            other => return Err(format!("the server answered {}", other.as_u16()).into()),
        }
        let validators = [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)];
        let condition = |(validator, name)| {
            // A copy, so that it keeps no read buffer alive.
            Some((
                name,
                response
                    .headers()
                    .get(validator)?
                    .as_bytes()
                    .try_into()
                    .ok()?,
            ))
        };
        let (conditions, mut body) = (
            validators.into_iter().filter_map(condition).collect(),
            Vec::new(),
        );
        while (body.len() as u64).saturating_add(response.content_length().unwrap_or(0))
            <= MAX_LIST_SIZE
        {
            match response.chunk().await.map_err(without_url)? {
                Some(chunk) => body.extend_from_slice(&chunk),
                None if body.is_empty() => return Err("the body is empty".into()),
                None => {
                    body.shrink_to_fit();
                    return Ok(Some(Download { body, conditions }));
                }
            }
        }
        Err(ReadError::LargeDownload(MAX_LIST_SIZE).into())
    }
}

fn redirect_policy(guard: Arc<Guard>) -> redirect::Policy {
    redirect::Policy::custom(move |attempt| {
        let (next, earlier) = (attempt.url(), attempt.previous());
        let is_other_host = earlier
            .first()
            .is_none_or(|first| first.host() != next.host());
        if earlier.len() > MAX_REDIRECTS {
            attempt.error("too many redirects")
        } else if next.scheme() != "https" && earlier.iter().any(|url| url.scheme() == "https") {
            attempt.error("it redirects from https to http")
        } else if is_other_host
            && host::address_of(next).is_some_and(|address| !guard.permits(address))
        {
            attempt.error(REFUSED_REDIRECT)
        } else {
            attempt.follow()
        }
    })
}

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let mut trusted = self.trusted.iter();
        let named = trusted.find(|(host, _)| host == name.as_str().trim_end_matches('.'));
        let (is_trusted, kind) = named.map_or((false, NameKind::Target), |named| (true, named.1));
        let guard = Arc::clone(&self.guard);
        Box::pin(async move {
            let found = look_up(name.as_str(), kind).await?;
            let found = found.iter().map(|&address| SocketAddr::from((address, 0)));
            let permitted =
                Vec::from_iter(found.filter(|found| is_trusted || guard.permits(found.ip())));
            match permitted.is_empty() {
                true => Err(REFUSED_REDIRECT.into()),
                false => Ok(Box::new(permitted.into_iter()) as Addrs),
            }
        })
    }
}
