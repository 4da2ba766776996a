//! What the hops of one fetch hand on: cookies, credentials, and what they say to caches.

use std::net::IpAddr;
use std::time::Duration;

use http::header::{AUTHORIZATION, COOKIE, VARY};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use url::Url;

use super::cacheability::Cacheability;
use super::cookies::CookieJar;
use super::default_lifetime;
use super::validators::UrlMark;
use crate::net::{host, urls};
use crate::target::Target;
use crate::upstream::client::{OriginBody, SearchedName};

/// The targets that redirects led to. A response carries them as an extension, if there were any.
#[derive(Clone)]
pub(crate) struct Redirects(Vec<Target>);

impl Redirects {
    pub(crate) fn of<B>(response: &Response<B>) -> &[Target] {
        response
            .extensions()
            .get()
            .map_or(&[], |Self(targets)| targets)
    }

    pub(crate) fn attach<B>(targets: &[Target], response: &mut Response<B>) {
        if !targets.is_empty() {
            response.extensions_mut().insert(Self(targets.into()));
        }
    }
}

/// The status and the headers of each hop, the last included. A response carries them as an
/// extension, for the cache.
#[derive(Clone, Default)]
pub(crate) struct HopHeaders {
    pub(crate) hops: Vec<(StatusCode, HeaderMap)>,
    /// Whether the client gets another lifetime than the last hop's, which counts from now.
    pub(crate) is_restated: bool,
    /// The address of the last hop, if it is known.
    pub(crate) address: Option<IpAddr>,
}

/// The state of one fetch across its redirects.
#[derive(Default)]
pub(crate) struct RedirectChain {
    redirects: Vec<Target>,
    hops: Option<HopHeaders>,
    cookies: CookieJar,
    /// The latest hop that had credentials.
    login: Option<Url>,
    cacheability: Cacheability,
    /// The `Vary` lines of the redirects.
    vary: Vec<HeaderValue>,
    /// The mark of the latest hop, unless that is the first.
    mark: Option<UrlMark>,
}

impl RedirectChain {
    pub(crate) fn new(keeps_hop_headers: bool) -> Self {
        Self {
            hops: keeps_hop_headers.then(HopHeaders::default),
            ..Self::default()
        }
    }

    pub(crate) fn keep_headers(&mut self, response: &Response<OriginBody>) {
        if let Some(HopHeaders { hops, address, .. }) = &mut self.hops {
            *address = response.body().address;
            hops.push((response.status(), response.headers().clone()));
        }
    }

    pub(crate) fn record(&mut self, hop: &Target, response: &HeaderMap) {
        self.cookies.store(hop.url(), response);
        self.cacheability.add_redirect(response);
        self.vary.extend(response.get_all(VARY).iter().cloned());
    }

    pub(crate) fn push_target(&mut self, next: &Target) {
        self.redirects.push(next.clone());
    }

    pub(crate) fn finish<B>(self, response: &mut Response<B>, default_max_age: Option<Duration>) {
        let has_default = default_max_age
            .filter(|_| self.cacheability.allows_reuse())
            .is_some_and(|max_age| default_lifetime::apply(max_age, response));
        let is_restated = self.cacheability.impose(response) || has_default;
        if let Some(mark) = &self.mark {
            mark.apply(response);
        }
        // The `Vary` of a 304 replaces the stored one, so the redirects' must not stand alone there.
        if response.status() != StatusCode::NOT_MODIFIED || response.headers().contains_key(VARY) {
            for line in self.vary {
                response.headers_mut().append(VARY, line);
            }
        }
        // Whatever else hyper has noted, such as a reason phrase, must not reach the client.
        let searched = response.extensions_mut().remove::<SearchedName>();
        response.extensions_mut().clear();
        searched.map(|searched| response.extensions_mut().insert(searched));
        Redirects::attach(&self.redirects, response);
        if let Some(hops) = self.hops {
            response.extensions_mut().insert(HopHeaders {
                is_restated,
                ..hops
            });
        }
    }

    pub(crate) fn with_headers(&mut self, hop: &Target, mut request: HeaderMap) -> HeaderMap {
        if !self.redirects.is_empty() {
            self.mark = Some(UrlMark::translate(hop, &mut request));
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
