//! A glob over a target's `host/path`, in any case and however either is spelled.

use std::str::FromStr;

use url::Url;

use super::path::NormalisedPath;
use super::{glob, path};
use crate::net::{ParsedHost, host};

/// A glob of `--robot-restrict`, in which `*` is any run of characters. One without a slash may
/// also match the host alone.
#[derive(Clone)]
pub(crate) struct TargetGlob(String);

impl TargetGlob {
    pub(crate) fn is_everything(&self) -> bool {
        matches!(self.0.as_str(), "*" | "*/*")
    }

    pub(crate) fn any_matches(globs: &[Self], url: &Url) -> bool {
        let ascii = host::of(url);
        let unicode = ascii
            .contains("xn--")
            .then(|| idna::domain_to_unicode(&ascii).0);
        let sent = NormalisedPath::as_sent(url.path());
        let lenient = sent.lenient();
        let matches = |text: &str| globs.iter().any(|Self(glob)| glob::matches(glob, text));
        let mut hosts = [Some(&*ascii), unicode.as_deref()].into_iter().flatten();
        hosts.any(|host| {
            let host = path::fold_case(host);
            let mut paths = [Some(&sent), lenient.as_ref()].into_iter().flatten();
            matches(&host) || paths.any(|path| matches(&[&host, path.folded()].concat()))
        })
    }
}

impl FromStr for TargetGlob {
    type Err = &'static str;

    fn from_str(typed: &str) -> Result<Self, Self::Err> {
        if typed.contains("://") {
            return Err("expected host/path without the scheme, such as big.example/*");
        } else if typed.contains('?') {
            return Err("the query is not matched, and * is the only wildcard, as in *.gif");
        }
        let (name, rest) = typed.split_at(typed.find('/').unwrap_or(typed.len()));
        let name = match host::parse(name) {
            _ if name.contains('*') && !name.contains(':') => name.trim_end_matches('.').into(),
            Some(ParsedHost::Address(address)) => address.to_string(),
            Some(ParsedHost::Name(name)) if name.contains('.') || !rest.is_empty() => name.into(),
            _ => {
                return Err(
                    "expected video, audio, or host/path with no port, such as big.example/* or *.gif",
                );
            }
        };
        let whole = name + rest;
        Ok(Self(path::fold_case(&path::spell_pattern(&whole)).into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_host_and_path_in_any_spelling() {
        for (glob, url, matches) in [
            ("*", "http://a.example", true),
            ("big.example/*", "https://BIG.example.:8443/a?b", true),
            ("big.example/*", "http://notbig.example/a", false),
            ("big.example/*", "http://a.example/big.example/a", false),
            ("Big.Example", "http://big.example/a/b", true),
            ("*.big.example", "http://cdn.big.example/a", true),
            ("*.big.example/*", "http://big.example/a", false),
            ("*.gif", "http://a.example/a.GIF?size=2", true),
            ("*.gif", "http://a.example/a.%67if", true),
            ("*.gif", "http://a.example/a.png?a.gif", false),
            ("a.example/big/*", "http://a.example//big/a", true),
            ("a.example/a%20b/*", "http://a.example/a b/c", true),
            (
                "bücher.example/Ü*",
                "http://xn--bcher-kva.example/%C3%BC",
                true,
            ),
            ("*.bücher.example/*", "http://a.bücher.example/", true),
            ("[2001:DB8:0::1]/*", "http://[2001:db8::1]/a", true),
        ] {
            let globs = [glob.parse().unwrap()];
            assert_eq!(
                TargetGlob::any_matches(&globs, &url.parse().unwrap()),
                matches,
                "{glob} {url}"
            );
        }
    }

    #[test]
    fn refuses_what_could_never_match() {
        for glob in [
            "http://a.example/*",
            "a.example:80/*",
            "*.example:80/*",
            "/big/*",
            "vidoe",
            "*.gi?",
        ] {
            assert!(glob.parse::<TargetGlob>().is_err(), "{glob}");
        }
    }
}
