//! A URL that has been parsed, once, into what a browser would fetch.

use tracing::trace;
use url::{ParseError, Url};

use crate::net::urls::{as_text, with_scheme};
use crate::net::{MAX_URL_LENGTH, host, urls};
use crate::refusal::Refusal;
use crate::signature::Verified;

/// The limit on a URL's length once it is escaped, which can triple it. Relative redirects could
/// otherwise grow it without end.
const MAX_ESCAPED_URL_LENGTH: usize = 3 * MAX_URL_LENGTH;

/// An http or https URL with a well-formed host that is not local. Anyone can make one.
#[derive(Clone, Debug)]
pub(crate) struct Target(Url);

/// A target that a verified signature names.
pub(crate) struct SignedTarget(Target);

impl SignedTarget {
    pub(crate) fn of(signed: &Verified) -> Result<Self, Refusal> {
        Target::parse(signed.as_bytes()).map(Self)
    }

    pub(crate) fn target(&self) -> &Target {
        &self.0
    }

    pub(crate) fn into_target(self) -> Target {
        self.0
    }
}

impl Target {
    /// A URL that a rewrite or a list's download has parsed already.
    pub(crate) fn from_url(url: Url) -> Result<Self, Refusal> {
        Self::validate(Ok(url))
    }

    /// Where a `Location` header in this target's response leads.
    pub(crate) fn redirected_to(&self, location: &[u8]) -> Result<Self, Refusal> {
        if location.len() > MAX_URL_LENGTH {
            return Err(Refusal::UrlTooLong);
        }
        Self::validate(self.0.join(&as_text(location)))
    }

    pub(crate) fn url(&self) -> &Url {
        &self.0
    }

    pub(crate) fn has_credentials(&self) -> bool {
        urls::has_credentials(&self.0)
    }

    /// The URL as it may be sent or shown.
    pub(crate) fn without_credentials(&self) -> Url {
        urls::without_credentials(&self.0)
    }

    /// Shows the URL as a step of `camod fetch`.
    pub(crate) fn trace(&self, step: &str) {
        trace!(step, url = %self.without_credentials(), "{}", self.without_credentials());
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        if bytes.len() > MAX_URL_LENGTH {
            return Err(Refusal::UrlTooLong);
        }
        let text = as_text(bytes.trim_ascii());
        let text = with_scheme(&text);
        // The parser would drop control characters and skip odd slashes, and so find a host other
        // than the one that the signing site saw.
        if text.bytes().any(|byte| byte.is_ascii_control()) {
            return Err(Refusal::BadUrl);
        }
        let target = Self::validate(Url::parse(&text))?;
        let authority = text
            .split_once(':')
            .and_then(|(_, rest)| rest.strip_prefix("//"));
        match authority {
            Some(authority) if !authority.starts_with(['/', '\\']) => Ok(target),
            _ => Err(Refusal::BadHost),
        }
    }

    fn validate(parsed: Result<Url, ParseError>) -> Result<Self, Refusal> {
        let mut url = parsed.map_err(|error| match error {
            ParseError::RelativeUrlWithoutBase => Refusal::BadScheme,
            ParseError::EmptyHost => Refusal::BadHost,
            _ => Refusal::BadUrl,
        })?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(Refusal::BadScheme);
        }
        if url.domain().is_some() && !is_remote_name(&host::of(&url)) {
            return Err(Refusal::BadHost);
        }
        url.set_fragment(None);
        if url.as_str().len() > MAX_ESCAPED_URL_LENGTH {
            return Err(Refusal::UrlTooLong);
        }
        Ok(Self(url))
    }
}

fn is_remote_name(name: &str) -> bool {
    host::is_name(name)
        && !host::is_within(name, "localhost")
        && !host::is_within(name, "localdomain")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spells_a_url_as_a_browser_would() {
        for (typed, sent) in [
            (&b"HTTP://A.example:80"[..], "http://a.example/"),
            (
                b" http://a.example/a b?c d#e\n",
                "http://a.example/a%20b?c%20d",
            ),
            (
                b"http://a.example/a%2fb%7E?s=a%3D+b",
                "http://a.example/a%2fb%7E?s=a%3D+b",
            ),
            (
                b"http://a.example/caf\xe9.png",
                "http://a.example/caf%E9.png",
            ),
            (
                "https://bücher.example/ü".as_bytes(),
                "https://xn--bcher-kva.example/%C3%BC",
            ),
            (b" //A.example:443/b", "https://a.example/b"),
            (b"http://notlocalhost/100%", "http://notlocalhost/100%"),
        ] {
            assert_eq!(Target::parse(typed).unwrap().url().as_str(), sent);
        }
    }

    #[test]
    fn names_what_is_wrong() {
        for (refusal, urls) in [
            (
                Refusal::BadUrl,
                &[
                    "http://[::1",
                    "http://a:b/",
                    "http://a b/",
                    "http://a/\r\nX: y",
                ][..],
            ),
            (
                Refusal::BadScheme,
                &[
                    "",
                    "/a",
                    "//",
                    "///a/b",
                    "//\\a/b",
                    "ftp://a/",
                    "file:///a",
                    "data:,a",
                ],
            ),
            (
                Refusal::BadHost,
                &[
                    "http://",
                    "http:///a",
                    "http:a",
                    "http://a..b/",
                    "http://a{b/",
                ],
            ),
            (
                Refusal::BadHost,
                &[
                    "http://localhost./",
                    "http://a.LOCALDOMAIN/",
                    "//localhost/a",
                    "//?a",
                    "http://ⓛocalhost/",
                ],
            ),
        ] {
            for url in urls {
                assert_eq!(Target::parse(url.as_bytes()).unwrap_err(), refusal, "{url}");
            }
        }
    }

    #[test]
    fn relative_redirects_cannot_grow_a_url_without_end() {
        let step = "ü".repeat(4000) + "/";
        let first = Target::parse(b"http://a.test/")
            .unwrap()
            .redirected_to(step.as_bytes())
            .unwrap();
        assert_eq!(
            first.redirected_to(step.as_bytes()).unwrap_err(),
            Refusal::UrlTooLong
        );
    }

    proptest! {
        #![proptest_config(crate::util::seeded_cases(1024))]

        // The URL is parsed again as a `Uri`, and by an egress proxy.
        #[test]
        fn parsing_is_idempotent(
            typed in "https?://[aÜ1_][aß1.:@]{0,4}(/([ -~ü]|/\\.\\.?|%2[eEfF]){0,12})?",
        ) {
            if let Ok(once) = Target::parse(typed.as_bytes()) {
                let twice = Target::parse(once.url().as_str().as_bytes()).unwrap();
                prop_assert_eq!(once.url(), twice.url());
                prop_assert!(once.without_credentials().as_str().parse::<http::Uri>().is_ok());
            }
        }
    }
}
