//! A URL on its way through a Capek file, in each spelling that a pattern may have been written
//! for.

use std::borrow::Cow;
use std::collections::HashMap;
use std::net::IpAddr;

use percent_encoding::percent_decode_str;
use url::{Host, Position, Url};

use crate::net::host;
use crate::rules::java::Pattern;
use crate::rules::path;
use crate::rules::spellings::PathSpellings;

/// A URL as the steps so far have left it, with all of its spellings.
pub(crate) struct CapekUrl {
    /// With no credentials, which could pass for a host, and no fragment.
    pub(crate) text: String,
    /// `None` while rewrites have left no URL.
    pub(crate) parsed: Option<Url>,
    spellings: Vec<UrlSpelling>,
}

/// One spelling of a whole URL, and how it differs from the others.
struct UrlSpelling {
    text: String,
    is_lenient: bool,
    is_decoded: bool,
    /// `None` if the URL has no other spelling in this respect.
    has_default_port: Option<bool>,
    has_unicode_host: Option<bool>,
}

/// A `valid` or `invalid` line.
pub(crate) struct Filter {
    pub(crate) pattern: Pattern,
    pub(crate) is_valid: bool,
    pub(crate) is_last: bool,
    pub(crate) names_a_port: bool,
}

impl CapekUrl {
    pub(crate) fn of(url: &Url) -> Self {
        Self::new(spell_origin(url, false) + &url[Position::BeforePath..Position::AfterQuery])
    }

    pub(crate) fn new(text: String) -> Self {
        let parsed = Url::parse(&text).ok();
        let as_it_is = || UrlSpelling {
            text: text.clone(),
            is_lenient: false,
            is_decoded: true,
            has_default_port: None,
            has_unicode_host: None,
        };
        let spellings = parsed.as_ref().map_or_else(|| vec![as_it_is()], spell);
        Self {
            text,
            parsed,
            spellings,
        }
    }

    pub(crate) fn with_default_port(&self) -> Option<String> {
        let url = self.parsed.as_ref()?;
        Some(spell_origin(url, true) + &url[Position::BeforePath..])
    }

    /// Whether a filter matches the URL. `None` if the pattern's budget ran out.
    ///
    /// An `invalid` line matches if either variant of an ambiguous path does. A `valid` line needs
    /// only the path as sent, unless the lenient variant may be what its pattern leaves out.
    pub(crate) fn matches(&self, filter: &Filter) -> Option<bool> {
        let matches_reading = |is_lenient: bool| {
            let spellings = self.spellings.iter().filter(|spelling| {
                spelling.is_lenient == is_lenient && filter.applies_to(spelling)
            });
            filter
                .pattern
                .matches_any(spellings.map(|spelling| spelling.text.as_str()))
        };
        let is_ambiguous = self.spellings.iter().any(|spelling| spelling.is_lenient);
        let hides_dots = || {
            self.parsed
                .as_ref()
                .is_some_and(|url| path::hides_dot_segment(url.path()))
        };
        match (filter.is_valid, matches_reading(false)?) {
            (false, false) => matches_reading(true),
            (true, true) if is_ambiguous && (filter.pattern.negates() || hides_dots()) => {
                matches_reading(true)
            }
            (_, as_sent) => Some(as_sent),
        }
    }

    pub(crate) fn loops(&self, max_repeats: usize) -> bool {
        let repeats_in = |part: &str| {
            let mut counts = HashMap::<Cow<[u8]>, usize>::new();
            part.split('/')
                .filter(|segment| !segment.is_empty())
                .any(|segment| {
                    let count = counts
                        .entry(percent_decode_str(segment).into())
                        .or_default();
                    *count += 1;
                    *count > max_repeats
                })
        };
        match &self.parsed {
            Some(url) => repeats_in(url.path()) || url.query().is_some_and(repeats_in),
            None => repeats_in(&self.text),
        }
    }
}

impl Filter {
    /// Whether the pattern is tried on this spelling. One with a negative look-around meets only
    /// the spelling that it was written for, or `(?!a\.example/)` would let `a.example:80/`
    /// through.
    fn applies_to(&self, spelling: &UrlSpelling) -> bool {
        let is_unicode = self.pattern.negates_in_unicode();
        !self.pattern.negates()
            || spelling.has_default_port != Some(!self.names_a_port)
                && spelling.has_unicode_host != Some(!is_unicode)
                && (spelling.is_decoded || !self.is_valid && !is_unicode)
    }
}

fn spell(url: &Url) -> Vec<UrlSpelling> {
    let name = host::of(url);
    let unicode = name
        .contains("xn--")
        .then(|| idna::domain_to_unicode(&name).0);
    let choices = |differs| {
        if differs {
            &[Some(false), Some(true)][..]
        } else {
            &[None]
        }
    };
    let rests = PathSpellings::of(url);
    let mut spellings = Vec::new();
    for &has_default_port in choices(url.port() != url.port_or_known_default()) {
        for &has_unicode_host in choices(unicode.is_some()) {
            let mut origin = spell_origin(url, has_default_port == Some(true));
            if let (Some(true), Some(unicode)) = (has_unicode_host, &unicode) {
                origin = origin.replacen(&*name, unicode, 1);
            }
            spellings.extend(rests.all().map(|rest| UrlSpelling {
                text: origin.clone() + rest.text(true),
                is_lenient: rest.is_lenient,
                is_decoded: rest.is_decoded,
                has_default_port,
                has_unicode_host,
            }));
        }
    }
    spellings
}

/// All that precedes the path.
fn spell_origin(url: &Url, with_default_port: bool) -> String {
    if !url.has_host() {
        return url[..Position::BeforePath].into();
    }
    let host = match host::address_of(url) {
        Some(IpAddr::V6(address)) => Host::<&str>::Ipv6(address).to_string().into(),
        _ => host::of(url),
    };
    match url
        .port_or_known_default()
        .filter(|_| with_default_port)
        .or(url.port())
    {
        Some(port) => format!("{}://{host}:{port}", url.scheme()),
        None => format!("{}://{host}", url.scheme()),
    }
}
