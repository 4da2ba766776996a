//! Following an origin's redirects, and what one hop hands on to the next.

use std::mem;
use std::pin::pin;

use http::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Response};
use prometheus::IntCounter;
use tracing::{debug, trace};
use url::Url;

use super::body::OriginBody;
use super::client::OriginClient;
use super::fetcher::{Hop, Hops};
use super::origin::FetchSite;
use super::turns::Turns;
use crate::admission::{Admitted, after_redirect};
use crate::headers::redirect_location;
use crate::net::{host, urls};
use crate::refusal::Refusal;
use crate::sites::SiteSettings;
use crate::telemetry::Trail;
use crate::util::Deadline;

const MAX_COOKIES: usize = 32;
const MAX_COOKIE_SIZE: usize = 4096;

/// What following redirects takes, beyond one request.
pub(super) struct Follower {
    pub(super) client: OriginClient,
    pub(super) turns: Turns,
    pub(super) retries: IntCounter,
    pub(super) max_redirects: u32,
}

/// What the earlier hops of a fetch add to the request of the next.
#[derive(Default)]
struct Carried {
    cookies: CookieJar,
    /// The latest hop that had credentials.
    login: Option<Url>,
}

/// The cookies that redirects have set in one fetch. `Domain` and `Path` are ignored: a cookie goes
/// to its own host, and to no other.
#[derive(Default)]
struct CookieJar(Vec<Cookie>);

/// A cookie, and where it may be sent.
struct Cookie {
    host: String,
    name: String,
    value: String,
    https_only: bool,
}

impl Follower {
    /// The hops up to the first that is no redirect, and its body. Each is admitted as a first URL is,
    /// and sent with its own site's settings. `headers` is called for each request that is sent.
    ///
    /// Hops in a row whose sites have the same timeout share it, so a chain has no longer than one hop.
    pub(super) async fn follow(
        &self,
        first: &Admitted,
        headers: impl Fn(&Url, &SiteSettings) -> HeaderMap,
        fetch_site: &FetchSite,
        trail: &mut Trail,
    ) -> Result<(Hops, OriginBody), Refusal> {
        let mut redirects = Vec::new();
        let mut carried = Carried::default();
        let mut redirected = None;
        let mut deadline = Deadline::default();
        loop {
            let hop = redirected.as_ref().unwrap_or(first);
            let url = hop.target().url();
            let site = self.client.sites.of(url);
            site.trace();
            deadline = deadline.with_limit(site.timeout);
            if hop.target().has_credentials() {
                carried.login = Some(url.clone());
            }
            let headers = || carried.add_to(headers(url, &site), url);
            debug!(method = "GET", url = %hop.target().without_credentials(), "built outgoing request");
            let sent = self.send(hop, headers, &site, &mut deadline, fetch_site);
            let (parts, mut body) = match sent.await.ok_or(Refusal::Timeout)? {
                Err(cause) if redirected.is_some() => {
                    return Err(after_redirect(Some(hop.target()), cause));
                }
                response => response?.into_parts(),
            };
            let status = parts.status;
            debug!(status = status.as_u16(), "response from upstream");
            trace!(step = "status", status = status.as_u16(), "{status}");
            let last = Hop {
                status,
                headers: parts.headers,
                peer: mem::take(&mut body.peer),
                site,
            };

            let Some(location) = redirect_location(last.status, &last.headers) else {
                let hops = Hops {
                    redirects,
                    locations: trail.redirects.clone(),
                    last,
                    had_credentials: carried.login.is_some(),
                };
                return Ok((hops, body));
            };
            carried.cookies.store(url, &last.headers);
            body.discard();
            if redirects.len() >= self.max_redirects as usize {
                return Err(Refusal::TooManyRedirects);
            }
            let admission = &self.client.admission;
            let next = admission.admit_redirect(hop, location.as_bytes())?;
            trail.redirects.push(next.target().clone());
            redirects.push(last);
            redirected = Some(next);
        }
    }

    /// Sends one hop in its turn, and once more if its host may have had too many at once. `None` if
    /// the deadline passes. After a wait in line that starts anew, since the wait was others' doing.
    async fn send(
        &self,
        hop: &Admitted,
        headers: impl Fn() -> HeaderMap,
        site: &SiteSettings,
        deadline: &mut Deadline,
        fetch_site: &FetchSite,
    ) -> Option<Result<Response<OriginBody>, Refusal>> {
        let mut turn = self.turns.take(hop.target().url(), *deadline).await;
        loop {
            if turn.has_waited {
                *deadline = deadline.restarted();
            }
            let mut response = {
                let sent = pin!(self.client.send(hop, &headers, site.timeout, fetch_site));
                match deadline.bound(sent).await? {
                    Ok(response) => response,
                    failure => return Some(failure),
                }
            };
            if !turn.calls_for_retry(response.status()) {
                response.body_mut().hold(turn);
                return Some(Ok(response));
            }
            debug!(status = response.status().as_u16(), "slowing down");
            response.into_body().discard();
            turn = deadline.bound(pin!(turn.again())).await?;
            self.retries.inc();
        }
    }
}

impl Carried {
    fn add_to(&self, mut request: HeaderMap, hop: &Url) -> HeaderMap {
        if let Some(cookies) = self.cookies.header_for(hop) {
            request.insert(COOKIE, cookies);
        }
        if let Some(login) = &self.login
            && urls::is_same_service(login, hop)
            && let Some(credentials) = urls::basic_auth(login)
        {
            request.insert(AUTHORIZATION, credentials);
        }
        request
    }
}

impl CookieJar {
    fn store(&mut self, from: &Url, headers: &HeaderMap) {
        for line in headers.get_all(SET_COOKIE) {
            if let Ok(line) = line.to_str() {
                self.store_one(&host::of(from), line);
            }
        }
    }

    fn store_one(&mut self, host: &str, line: &str) {
        let (pair, attributes) = line.split_once(';').unwrap_or((line, ""));
        let Some((name, value)) = pair.split_once('=') else {
            return;
        };
        let name = name.trim();
        self.0.retain(|old| old.host != host || old.name != name);

        let max_age = attribute(attributes, "max-age").and_then(|age| age.parse::<i64>().ok());
        let is_removal = max_age.is_some_and(|age| age <= 0);
        if !is_removal && pair.len() <= MAX_COOKIE_SIZE && self.0.len() < MAX_COOKIES {
            self.0.push(Cookie {
                host: host.to_owned(),
                name: name.to_owned(),
                value: value.trim().to_owned(),
                https_only: attribute(attributes, "secure").is_some(),
            });
        }
    }

    fn header_for(&self, url: &Url) -> Option<HeaderValue> {
        let mut pairs = Vec::new();
        for cookie in &self.0 {
            if cookie.host == host::of(url) && (!cookie.https_only || url.scheme() == "https") {
                pairs.push(format!("{}={}", cookie.name, cookie.value));
            }
        }
        if pairs.is_empty() {
            return None;
        }
        pairs.join("; ").try_into().ok()
    }
}

/// The value of a cookie's last attribute of this name.
fn attribute<'a>(attributes: &'a str, wanted: &str) -> Option<&'a str> {
    let (_, value) = attributes
        .split(';')
        .map(|attribute| attribute.split_once('=').unwrap_or((attribute, "")))
        .rfind(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
    Some(value.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cookies_are_replaced_removed_and_kept_to_their_host_and_scheme() {
        let mut jar = CookieJar::default();
        for line in [
            "a=1",
            "a=2; Domain=test",
            "gone=1",
            "gone=; Max-Age=0",
            "s=3; secure",
            "junk",
        ] {
            jar.store_one("a.test", line);
        }
        let sent = |url: &str| jar.header_for(&url.parse().unwrap());
        assert_eq!(sent("http://a.test/").unwrap(), "a=2");
        assert_eq!(sent("https://a.test/").unwrap(), "a=2; s=3");
        assert_eq!(sent("https://x.a.test/"), None);
    }

    #[test]
    fn the_jar_is_bounded() {
        let mut jar = CookieJar::default();
        jar.store_one("a.test", &format!("big={}", "x".repeat(MAX_COOKIE_SIZE)));
        assert!(jar.0.is_empty());
        for number in 0..100 {
            jar.store_one("a.test", &format!("c{number}=1"));
        }
        assert_eq!(jar.0.len(), MAX_COOKIES);
    }
}
