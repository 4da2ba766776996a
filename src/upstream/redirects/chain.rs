//! What the hops of one fetch hand on: cookies, credentials, and `no-cache` or `no-store`.

use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, EXPIRES};
use http::{HeaderMap, Response, StatusCode};
use url::Url;

use super::cookies::CookieJar;
use crate::headers::{Applies, CacheControl};
use crate::net::{host, urls};
use crate::target::Target;
use crate::upstream::client::SearchedName;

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
pub(crate) struct HopHeaders(pub(crate) Vec<(StatusCode, HeaderMap)>);

/// The state of one fetch across its redirects.
#[derive(Default)]
pub(crate) struct RedirectChain {
    redirects: Vec<Target>,
    hops: Option<HopHeaders>,
    cookies: CookieJar,
    /// The latest hop that had credentials.
    login: Option<Url>,
    no_cache: bool,
    no_store: bool,
}

impl RedirectChain {
    pub(crate) fn new(keeps_hop_headers: bool) -> Self {
        Self {
            hops: keeps_hop_headers.then(HopHeaders::default),
            ..Self::default()
        }
    }

    pub(crate) fn keep_headers<B>(&mut self, response: &Response<B>) {
        if let Some(HopHeaders(hops)) = &mut self.hops {
            hops.push((response.status(), response.headers().clone()));
        }
    }

    pub(crate) fn record(&mut self, hop: &Target, response: &HeaderMap) {
        self.cookies.store(hop.url(), response);
        let directives = CacheControl::of(response);
        self.no_cache |= directives.no_cache == Some(Applies::ToMessage);
        self.no_store |= directives.no_store;
    }

    pub(crate) fn push_target(&mut self, next: &Target) {
        self.redirects.push(next.clone());
    }

    pub(crate) fn finish<B>(self, response: &mut Response<B>) {
        self.mark(response.headers_mut());
        // Whatever else hyper has noted, such as a reason phrase, must not reach the client.
        let searched = response.extensions_mut().remove::<SearchedName>();
        response.extensions_mut().clear();
        searched.map(|searched| response.extensions_mut().insert(searched));
        Redirects::attach(&self.redirects, response);
        if let Some(hops) = self.hops {
            response.extensions_mut().insert(hops);
        }
    }

    pub(crate) fn with_headers(&mut self, hop: &Target, mut request: HeaderMap) -> HeaderMap {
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

    /// Passes a redirect's `no-cache` or `no-store` on to the final response. A status badge
    /// redirects to an image that never changes, and would stick if the client kept that under the
    /// badge's URL.
    fn mark(&self, response: &mut HeaderMap) {
        if !self.no_cache && !self.no_store {
            return;
        }
        let own = CacheControl::of(response);
        let marks = [
            ("private", own.private == Some(Applies::ToMessage)),
            (
                "no-cache",
                self.no_cache || own.no_cache == Some(Applies::ToMessage),
            ),
            ("no-store", self.no_store || own.no_store),
        ];
        let marks = Vec::from_iter(marks.iter().filter(|mark| mark.1).map(|mark| mark.0));
        if let Ok(marks) = marks.join(", ").try_into() {
            response.insert(CACHE_CONTROL, marks);
        }
        response.remove(EXPIRES);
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
