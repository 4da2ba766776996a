//! Cookies that one hop of a redirect sets for later hops on the same host.

use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue};
use url::Url;

use crate::net::host;

const MAX_COOKIES: usize = 32;
const MAX_COOKIE_SIZE: usize = 4096;

/// The cookies of one fetch. `Domain` and `Path` are ignored: a cookie goes to its own host, and to
/// no other.
#[derive(Default)]
pub(crate) struct CookieJar(Vec<Cookie>);

/// A cookie, and where it may be sent.
struct Cookie {
    host: String,
    name: String,
    value: String,
    https_only: bool,
}

impl CookieJar {
    pub(crate) fn store(&mut self, from: &Url, headers: &HeaderMap) {
        for line in headers
            .get_all(SET_COOKIE)
            .iter()
            .filter_map(|line| line.to_str().ok())
        {
            self.store_one(&host::of(from), line);
        }
    }

    pub(crate) fn header_for(&self, url: &Url) -> Option<HeaderValue> {
        let applies = |cookie: &&Cookie| {
            cookie.host == host::of(url) && (!cookie.https_only || url.scheme() == "https")
        };
        let pairs = self
            .0
            .iter()
            .filter(applies)
            .map(|cookie| format!("{}={}", cookie.name, cookie.value));
        pairs
            .reduce(|all, pair| all + "; " + &pair)?
            .try_into()
            .ok()
    }

    fn store_one(&mut self, host: &str, line: &str) {
        let (pair, attributes) = line.split_once(';').unwrap_or((line, ""));
        let Some((name, value)) = pair.split_once('=') else {
            return;
        };
        let attribute = |wanted: &str| {
            let mut all = attributes
                .split(';')
                .map(|one| one.split_once('=').unwrap_or((one, "")));
            all.rfind(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
                .map(|(_, value)| value.trim())
        };
        let is_removal =
            attribute("max-age").is_some_and(|age| age.parse().is_ok_and(|age: i64| age <= 0));

        self.0
            .retain(|old| old.host != host || old.name != name.trim());
        if !is_removal && pair.len() <= MAX_COOKIE_SIZE && self.0.len() < MAX_COOKIES {
            self.0.push(Cookie {
                host: host.to_owned(),
                name: name.trim().to_owned(),
                value: value.trim().to_owned(),
                https_only: attribute("secure").is_some(),
            });
        }
    }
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
        (0..100).for_each(|number| jar.store_one("a.test", &format!("c{number}=1")));
        assert_eq!(jar.0.len(), MAX_COOKIES);
    }
}
