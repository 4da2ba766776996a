//! Downloading a list.
//!
//! Its host is the operator's choice, and may be private. Where that host redirects to is not, so any
//! other host must pass the checks of an image's redirect, apart from the rules.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{
    ACCEPT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{ClientBuilder, Proxy, redirect};
use url::Url;

use crate::VERSION;
use crate::admission::Admission;
use crate::files::ReadError;
use crate::headers::list;
use crate::net::{Guard, host};
use crate::target::Target;
use crate::upstream::{Egress, NameKind, Resolved, look_up, root_cause, tls_config};
use crate::util::{BoxError, mapped, runtime};

/// The limit on a list, in bytes, packed or unpacked.
pub(super) const MAX_LIST_SIZE: u64 = 128 << 20;
/// The limit on a whole download.
const MAX_DOWNLOAD_TIME: Duration = Duration::from_secs(60);
/// The limit on each silence of the server.
const MAX_SILENCE: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 5;
/// The error for a redirect that those checks refuse.
const REFUSED_REDIRECT: &str = "it redirects to an address that may not be dialled";

/// A copy of a list.
pub(super) struct Download {
    /// As it was sent, and so perhaps gzipped.
    pub(super) body: Vec<u8>,
    /// The headers that ask whether it has changed.
    pub(super) conditions: HeaderMap,
    /// Whether the connection closed in the middle of a line, with no framing to show that as the end.
    pub(super) may_be_cut: bool,
}

/// The client for one list.
pub(super) struct Downloader {
    url: Url,
    egress: Arc<Egress>,
    admission: Arc<Admission>,
    tls: rustls::ClientConfig,
}

/// The checks on the hops of one download, as reqwest's policy for redirects and as its resolver.
#[derive(Clone)]
struct HopChecks {
    /// The URL that is being fetched, and its target unless it is on the list's own host. A resolver
    /// is told only a name, which could be an egress proxy's and a redirect's alike.
    current: Arc<Mutex<(Url, Option<Target>)>>,
    /// The kind of the list's own name.
    own_kind: NameKind,
    egress: Arc<Egress>,
    admission: Arc<Admission>,
}

impl Downloader {
    pub(super) fn new(url: Url, guard: Arc<Guard>) -> Result<Self, BoxError> {
        let egress = Egress::from_environment()?;
        Ok(Self {
            url,
            admission: Admission::without_rules(guard, egress.proxies().cloned().collect()).into(),
            egress: egress.into(),
            tls: tls_config()?,
        })
    }

    /// A new copy, or `None` if the server says that `old` still holds. It runs a runtime of its own.
    pub(super) fn download(&self, old: Option<&Download>) -> Result<Option<Download>, BoxError> {
        runtime::block_on(self.get(old))?
    }

    async fn get(&self, old: Option<&Download>) -> Result<Option<Download>, BoxError> {
        let (egress, checks) = (
            Arc::clone(&self.egress),
            HopChecks {
                current: Arc::new((self.url.clone(), None).into()),
                own_kind: NameKind::of_configured(&self.url),
                egress: Arc::clone(&self.egress),
                admission: Arc::clone(&self.admission),
            },
        );
        let client = ClientBuilder::new()
            .tls_backend_preconfigured(self.tls.clone())
            .proxy(Proxy::custom(move |url| egress.proxy_for(url).cloned()))
            .dns_resolver(checks.clone())
            .redirect(redirect::Policy::custom(move |next| checks.judge(next)))
            // It would hold the query.
            .referer(false)
            .user_agent(format!("camod/{VERSION}"))
            .read_timeout(MAX_SILENCE)
            .timeout(MAX_DOWNLOAD_TIME)
            .pool_max_idle_per_host(0)
            .build()?;
        // reqwest's own message holds the whole URL.
        let without_url = |error: reqwest::Error| root_cause(&error.without_url());
        let asked = old.map(|old| old.conditions.clone()).unwrap_or_default();
        let request = client.get(self.url.clone()).headers(asked.clone());
        let request = request.header(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        let mut response = request.send().await.map_err(without_url)?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_MODIFIED if !asked.is_empty() => return Ok(None),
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
        // Any other body ends at close (RFC 9112, section 6.3).
        let last_coding = list::members(response.headers(), &TRANSFER_ENCODING).next_back();
        let is_framed = response.content_length().is_some()
            || last_coding.is_some_and(|it| it.eq_ignore_ascii_case(b"chunked"));
        while (body.len() as u64).saturating_add(response.content_length().unwrap_or(0))
            <= MAX_LIST_SIZE
        {
            match response.chunk().await.map_err(without_url)? {
                Some(chunk) => {
                    mapped::reserve(&mut body, chunk.len());
                    body.extend_from_slice(&chunk);
                }
                None => {
                    let may_be_cut = !is_framed && !ends_whole(&body);
                    return Ok(Some(Download {
                        body,
                        conditions,
                        may_be_cut,
                    }));
                }
            }
        }
        Err(ReadError::LargeDownload(MAX_LIST_SIZE).into())
    }
}

/// Whether a body ends with a line, in UTF-8 or UTF-16, or is gzip, which shows a cut by itself.
fn ends_whole(body: &[u8]) -> bool {
    matches!(
        body,
        [] | [0x1f, 0x8b, ..] | [.., b'\n' | b'\r'] | [.., b'\n' | b'\r', 0]
    )
}

impl HopChecks {
    fn judge(&self, attempt: redirect::Attempt) -> redirect::Action {
        let (next, earlier) = (attempt.url(), attempt.previous());
        if earlier.len() > MAX_REDIRECTS {
            return attempt.error("too many redirects");
        } else if next.scheme() != "https" && earlier.iter().any(|url| url.scheme() == "https") {
            return attempt.error("it redirects from https to http");
        }
        let is_trusted = match earlier {
            [first, rest @ ..] if host::of(first) == host::of(next) => {
                // Its other ports are for the list's own host to name, and never the egress proxy's.
                first.port_or_known_default() == next.port_or_known_default()
                    || rest.iter().all(|url| host::of(url) == host::of(first))
                        && !self.admission.is_egress_proxy(next)
            }
            _ => false,
        };
        let check = || self.admission.check(Target::from_url(next.clone())?);
        let Ok(target) = (!is_trusted).then(check).transpose() else {
            return attempt.error(REFUSED_REDIRECT);
        };
        *self.current.lock() = (next.clone(), target);
        attempt.follow()
    }

    /// The kind of the name that is dialled now, and the target by which its addresses are judged,
    /// unless the operator gave that name.
    fn next_name(&self) -> (NameKind, Option<Target>) {
        let (url, target) = &*self.current.lock();
        match (self.egress.proxy_for(url), target) {
            (Some(proxy), _) => (NameKind::of_configured(proxy), None),
            (None, Some(target)) => (NameKind::Target, Some(target.clone())),
            (None, None) => (self.own_kind, None),
        }
    }
}

impl Resolve for HopChecks {
    fn resolve(&self, name: Name) -> Resolving {
        let ((kind, target), admission) = (self.next_name(), Arc::clone(&self.admission));
        Box::pin(async move {
            let Resolved {
                addresses,
                full_name,
                ..
            } = look_up(name.as_str(), kind).await?;
            let permitted = |target: Target| {
                full_name.map_or(Ok(()), |name| admission.check_full_name(&target, &name))?;
                admission.permitted(&target, &addresses)
            };
            let found = target.map_or(Ok(addresses.to_vec()), permitted);
            let found = found.or(Err(REFUSED_REDIRECT))?;
            Ok(Box::new(found.into_iter().map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_egress_proxys_name_is_trusted_only_on_the_way_to_that_proxy() {
        let egress = Egress::from_variables(|name| {
            (name == "HTTPS_PROXY").then(|| "squid.test:3128".into())
        });
        let egress = Arc::new(egress.unwrap());
        for (url, is_guarded) in [
            ("https://a.test/", false),
            ("http://squid.test:9200/", true),
        ] {
            let target = Target::parse(url.as_bytes()).unwrap();
            let checks = HopChecks {
                current: Arc::new((target.url().clone(), Some(target)).into()),
                own_kind: NameKind::Configured,
                egress: Arc::clone(&egress),
                admission: Admission::open_to(&[]).into(),
            };
            assert_eq!(checks.next_name().1.is_some(), is_guarded, "{url}");
        }
    }
}
