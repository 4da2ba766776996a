//! Which egress proxy, if any, a URL goes through. The variables are read as Go reads them.

pub(crate) mod destination;
mod no_proxy;

use std::env;

use url::Url;

use no_proxy::NoProxy;

/// The default port of a SOCKS proxy.
const SOCKS_PORT: u16 = 1080;

/// The egress proxies for http and for https, and the hosts that bypass them.
pub(crate) struct Egress {
    http: Option<Url>,
    https: Option<Url>,
    exempt: NoProxy,
}

/// The error for a proxy variable that cannot be used. The value is left out, as it may hold a
/// password.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot use {0}: expected an http, https or socks5 URL, such as http://user:password@proxy.example:3128"
)]
pub(crate) struct BadProxy(String);

impl Egress {
    pub(crate) fn from_environment() -> Result<Self, BadProxy> {
        Self::from_variables(|name| Some(env::var_os(name)?.to_string_lossy().into_owned()))
    }

    pub(crate) fn from_variables(
        lookup: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, BadProxy> {
        let variable = |name: &str| {
            let mut spellings = [name.to_owned(), name.to_lowercase()].into_iter();
            spellings.find_map(|name| {
                lookup(&name)
                    .filter(|value| !value.is_empty())
                    .map(|value| (name, value))
            })
        };
        let proxy =
            |name| variable(name).map(|(name, value)| parse(value.trim()).ok_or(BadProxy(name)));
        Ok(Self {
            http: proxy("HTTP_PROXY").transpose()?,
            https: proxy("HTTPS_PROXY").transpose()?,
            exempt: NoProxy::parse(&variable("NO_PROXY").unwrap_or_default().1),
        })
    }

    /// The proxy that carries a URL, if one does.
    pub(crate) fn proxy_for(&self, url: &Url) -> Option<&Url> {
        let proxy = if url.scheme() == "https" {
            &self.https
        } else {
            &self.http
        };
        proxy.as_ref().filter(|_| !self.exempt.covers(url))
    }

    pub(crate) fn proxies(&self) -> impl Iterator<Item = &Url> {
        self.http.iter().chain(&self.https)
    }
}

fn parse(text: &str) -> Option<Url> {
    let scheme = if text.contains("://") { "" } else { "http://" };
    let mut url = Url::parse(&format!("{scheme}{text}"))
        .ok()
        .filter(Url::has_host)?;
    match url.scheme() {
        "http" | "https" => {}
        // Go leaves names to a SOCKS proxy under either spelling.
        "socks5" | "socks5h" => {
            url.set_scheme("socks5h").ok()?;
            url.set_port(url.port().or(Some(SOCKS_PORT))).ok()?;
        }
        _ => return None,
    }
    url.as_str().parse::<http::Uri>().is_ok().then_some(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn egress(variables: &[(&str, &str)]) -> Result<Egress, BadProxy> {
        Egress::from_variables(|name| Some(variables.iter().find(|pair| pair.0 == name)?.1.into()))
    }

    #[test]
    fn reads_the_variables_as_go_does() {
        for (upper, lower, wanted) in [
            ("a.test:3128", "b.test", Some("http://a.test:3128/")),
            ("", "me:p@ss@b.test", Some("http://me:p%40ss@b.test/")),
            ("socks5://a.test", "", Some("socks5h://a.test:1080")),
            ("", "", None),
        ] {
            let egress = egress(&[("HTTP_PROXY", upper), ("http_proxy", lower)]).unwrap();
            assert_eq!(egress.http.as_ref().map(Url::as_str), wanted);
            assert_eq!(egress.proxy_for(&"https://c.test".parse().unwrap()), None);
        }
    }

    #[test]
    fn a_bad_value_is_named_but_not_shown() {
        for value in ["ftp://me:hush@a.test", "me:hush@a.test:port", "http://"] {
            let message = egress(&[("https_proxy", value)]).err().unwrap().to_string();
            assert!(message.contains("https_proxy") && !message.contains("hush"));
        }
    }
}
