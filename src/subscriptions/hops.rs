//! The way to a list: one request for each redirect, so that a hop gets only the logins that are its own.
//!
//! A list's host is the operator's choice, and may be private. Where that host redirects to is not, so
//! any other host must pass the checks of an image's redirect, apart from the rules.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use reqwest::{ClientBuilder, Proxy, Response, redirect};
use url::Url;

use crate::VERSION;
use crate::admission::Admission;
use crate::headers::redirect_location;
use crate::net::{DescriptorBudget, Guard, host, urls};
use crate::refusal::Refusal;
use crate::target::Target;
use crate::upstream::{Egress, NameKind, destination, look_up, root_cause, tls_config};
use crate::util::BoxError;

/// The limit on each silence of the server.
const MAX_SILENCE: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 5;

/// The client for one list.
pub(super) struct ListClient {
    url: Url,
    egress: Egress,
    admission: Admission,
    tls: rustls::ClientConfig,
    descriptors: Arc<DescriptorBudget>,
}

impl ListClient {
    pub(super) fn new(url: Url, guard: Arc<Guard>) -> Result<Self, BoxError> {
        let egress = Egress::from_environment()?;
        Ok(Self {
            url,
            admission: Admission::without_rules(guard, egress.proxies().cloned().collect()),
            egress,
            tls: tls_config()?,
            descriptors: DescriptorBudget::for_one_task(),
        })
    }

    /// The first response that is no redirect.
    pub(super) async fn get(&self, headers: &HeaderMap) -> Result<Response, BoxError> {
        let mut url = urls::without_credentials(&self.url);
        let mut stranger = None;
        let mut has_left_own_host = false;
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send(&url, stranger.as_ref(), headers).await?;
            let Some(location) = redirect_location(response.status(), response.headers()) else {
                return Ok(response);
            };
            let next = url.join(&urls::as_text(location.as_bytes()));
            let next = next.map_err(|_| refused(Refusal::BadUrl))?;
            if url.scheme() == "https" && next.scheme() != "https" {
                return Err("it redirects from https to http".into());
            }
            has_left_own_host |= host::of(&next) != host::of(&self.url);
            stranger = self.admit(&next, has_left_own_host).map_err(refused)?;
            url = next;
        }
        Err("too many redirects".into())
    }

    /// The target by which a redirect's addresses are judged, unless it is the operator's own server.
    fn admit(&self, next: &Url, has_left_own_host: bool) -> Result<Option<Target>, Refusal> {
        if host::of(next) == host::of(&self.url) {
            if next.port_or_known_default() == self.url.port_or_known_default() {
                return Ok(None);
            }
            // Its other ports are for the list's own host to name.
            if !has_left_own_host {
                self.admission.check_port(next)?;
                return Ok(None);
            }
        }
        let target = Target::from_url(next.clone())?;
        self.admission.check(target).map(Some)
    }

    async fn send(
        &self,
        url: &Url,
        stranger: Option<&Target>,
        headers: &HeaderMap,
    ) -> Result<Response, BoxError> {
        let mut client = ClientBuilder::new()
            .tls_backend_preconfigured(self.tls.clone())
            .redirect(redirect::Policy::none())
            .no_proxy()
            .user_agent(format!("camod/{VERSION}"))
            .read_timeout(MAX_SILENCE);
        let addresses = if let Some(proxy) = self.egress.proxy_for(url) {
            client = client.proxy(Proxy::all(proxy.clone())?);
            if let Some(target) = stranger {
                let look_up = |name| look_up(name, NameKind::Proxied);
                destination::judge(target, &self.admission, &self.descriptors, look_up)
                    .await
                    .map_err(refused)?;
            }
            addresses_of(proxy, NameKind::of_configured(proxy)).await?
        } else if let Some(target) = stranger {
            self.permitted(target).await.map_err(refused)?
        } else {
            addresses_of(url, NameKind::of_configured(&self.url)).await?
        };
        let mut headers = headers.clone();
        if urls::is_same_service(&self.url, url)
            && let Some(login) = urls::basic_auth(&self.url)
        {
            headers.insert(AUTHORIZATION, login);
        }
        let client = client.dns_resolver(Pinned(addresses)).build()?;
        let response = client.get(url.clone()).headers(headers).send().await;
        Ok(response.map_err(cause_of)?)
    }

    /// Those addresses of a redirect's host that may be dialled.
    async fn permitted(&self, target: &Target) -> Result<Vec<IpAddr>, Refusal> {
        let mut addresses: Vec<_> = host::address_of(target.url()).into_iter().collect();
        if let Some(name) = target.url().domain() {
            let found = look_up(name, NameKind::Target).await?;
            if let Some(full_name) = &found.full_name {
                self.admission.check_full_name(target, full_name)?;
            }
            addresses = found.addresses.to_vec();
        }
        self.admission
            .permitted(target, &addresses, &self.descriptors)
    }
}

/// A resolver that gives the addresses which were found and judged, so that a name cannot be rebound.
struct Pinned(Vec<IpAddr>);

impl reqwest::dns::Resolve for Pinned {
    fn resolve(&self, _: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let addresses = self.0.clone().into_iter();
        let addresses = addresses.map(|address| SocketAddr::new(address, 0));
        Box::pin(async { Ok(Box::new(addresses) as reqwest::dns::Addrs) })
    }
}

/// The addresses of a host that the operator gave.
async fn addresses_of(url: &Url, kind: NameKind) -> Result<Vec<IpAddr>, Refusal> {
    if let Ok(address) = host::of(url).parse() {
        return Ok(vec![address]);
    }
    let found = look_up(url.host_str().unwrap_or_default(), kind).await?;
    Ok(found.addresses.to_vec())
}

fn refused(cause: Refusal) -> String {
    format!("it redirects to a URL that may not be dialled: {cause}")
}

/// What went wrong, without the whole URL that reqwest's own message holds.
pub(super) fn cause_of(error: reqwest::Error) -> String {
    root_cause(&error.without_url())
}
