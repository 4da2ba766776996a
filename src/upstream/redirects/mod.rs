//! Following an origin's redirects, and what one hop hands on to the next.

mod cookies;
mod validators;

use std::mem;

use http::header::{AUTHORIZATION, COOKIE, LOCATION};
use http::{HeaderMap, HeaderValue, Method};
use tracing::{debug, trace};
use url::Url;

use super::client::{OriginBody, OriginClient};
use super::fetched::{Hop, Hops};
use super::site::FetchSite;
use crate::admission::{Admitted, after_redirect};
use crate::net::{host, urls};
use crate::refusal::Refusal;
use crate::target::Target;
use cookies::CookieJar;
use validators::EtagPrefix;

/// What the earlier hops of a fetch add to the request of the next.
#[derive(Default)]
struct Carried {
    cookies: CookieJar,
    /// The latest hop that had credentials.
    login: Option<Url>,
    /// That of the latest hop, unless it is the first.
    etag_prefix: Option<EtagPrefix>,
}

/// The hops up to the first that is no redirect, and its body. Each is admitted as a first URL is.
/// `headers` is called for each request that is sent.
pub(super) async fn follow(
    client: &OriginClient,
    first: &Admitted,
    method: &Method,
    headers: impl Fn() -> HeaderMap,
    site: &FetchSite,
    max_redirects: u32,
) -> Result<(Hops, OriginBody), Refusal> {
    let (mut redirects, mut locations) = (Vec::new(), Vec::new());
    let (mut carried, mut redirected) = (Carried::default(), None);
    loop {
        let (hop, is_first) = (redirected.as_ref().unwrap_or(first), redirected.is_none());
        let headers = || carried.add_to(headers(), hop.target(), is_first);
        debug!(%method, url = %hop.target().without_credentials(), "built outgoing request");
        let (parts, mut body) = match client.send(hop, method, headers, site).await {
            Err(cause) if !is_first => return Err(after_redirect(Some(hop.target()), cause)),
            response => response?.into_parts(),
        };
        let (status, headers) = (parts.status, parts.headers);
        debug!(status = status.as_u16(), "response from upstream");
        trace!(step = "status", status = status.as_u16(), "{status}");
        let peer = mem::take(&mut body.peer);
        let mut last = Hop {
            status,
            headers,
            peer,
        };

        let Some(location) = location(&last) else {
            carried
                .etag_prefix
                .inspect(|prefix| prefix.apply(&mut last));
            let hops = Hops {
                redirects,
                locations,
                last,
            };
            return Ok((hops, body));
        };
        carried.cookies.store(hop.target().url(), &last.headers);
        body.discard();
        if redirects.len() >= max_redirects as usize {
            return Err(Refusal::TooManyRedirects);
        }
        let next = client.admission.admit_redirect(hop, location.as_bytes())?;
        locations.push(next.target().clone());
        redirects.push(last);
        redirected = Some(next);
    }
}

impl Carried {
    fn add_to(&mut self, mut request: HeaderMap, hop: &Target, is_first: bool) -> HeaderMap {
        if !is_first {
            self.etag_prefix = Some(EtagPrefix::translate(hop, &mut request));
        }
        if let Some(cookies) = self.cookies.header_for(hop.url()) {
            request.insert(COOKIE, cookies);
        }
        if hop.has_credentials() {
            self.login = Some(hop.url().clone());
        }
        let login = self
            .login
            .as_ref()
            .filter(|login| is_same_service(login, hop.url()));
        if let Some(credentials) = login.and_then(urls::basic_auth) {
            request.insert(AUTHORIZATION, credentials);
        }
        request
    }
}

fn location(hop: &Hop) -> Option<&HeaderValue> {
    match hop.status.as_u16() {
        301 | 302 | 303 | 307 | 308 => hop.headers.get(LOCATION).filter(|to| !to.is_empty()),
        _ => None,
    }
}

/// Whether credentials may follow a redirect: to the same host and port, or to that host's upgrade
/// to https, but never down to http.
fn is_same_service(from: &Url, to: &Url) -> bool {
    let keeps_security = from.scheme() == to.scheme() || to.scheme() == "https";
    host::of(from) == host::of(to) && from.port() == to.port() && keeps_security
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_follow_an_upgrade_and_nothing_else() {
        for (from, to, follows) in [
            ("http://a.test", "http://a.test:80/x", true),
            ("http://a.test", "https://a.test", true),
            ("https://a.test", "http://a.test", false),
            ("http://a.test", "http://a.test:81", false),
            ("http://a.test", "http://x.a.test", false),
        ] {
            assert_eq!(
                is_same_service(&from.parse().unwrap(), &to.parse().unwrap()),
                follows,
                "{to}"
            );
        }
    }
}
