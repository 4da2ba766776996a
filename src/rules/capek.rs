//! Capek's rules, which are steps that run in order on the whole URL.

use std::borrow::Cow;
use std::collections::HashMap;
use std::net::IpAddr;

use percent_encoding::percent_decode_str;
use url::{Host, Position, Url};

use super::file::RuleLocation;
use super::java::{Pattern, ReplaceError, Replacement};
use super::path;
use super::ruleset::{Approval, DenialCause};
use super::spellings::PathSpellings;
use crate::net::{MAX_URL_LENGTH, host, urls};

/// The steps of one Capek file.
pub(super) struct CapekRules {
    pub(super) file: u16,
    pub(super) steps: Vec<(RuleLocation, CapekStep)>,
}

/// What one line of a Capek file does.
pub(super) enum CapekStep {
    Filter(Filter),
    Replace(Box<Rewrite>),
    Loop { max_repeats: usize },
}

/// A `valid` or `invalid` line.
pub(super) struct Filter {
    pub(super) pattern: Pattern,
    pub(super) is_valid: bool,
    pub(super) is_last: bool,
    pub(super) names_a_port: bool,
}

/// A `replace` line.
pub(super) struct Rewrite {
    pub(super) replacement: Replacement,
    pub(super) names_default_port: bool,
}

impl CapekRules {
    /// Runs the steps on the URL, as earlier files have rewritten it in `approval`.
    pub(super) fn judge(&self, original: &Url, approval: &mut Approval) -> Result<(), DenialCause> {
        let url = approval.rewritten.as_ref().unwrap_or(original);
        let mut current = CapekUrl::of(url);
        let file = self.file;
        let mut verdict = Err(DenialCause::NotValid(RuleLocation { file, line: 0 }));
        let mut has_ended = false;
        let mut last_rewrite = None;
        for &(source, ref step) in &self.steps {
            match step {
                // A `loop` line holds wherever it is written, so `last` does not skip it.
                CapekStep::Loop { max_repeats } => {
                    if current.loops(*max_repeats) {
                        return Err(DenialCause::Denied(source));
                    }
                }
                _ if has_ended => {}
                CapekStep::Filter(filter) => match filter.matches(&current) {
                    Some(true) => {
                        let denied = Err(DenialCause::Denied(source));
                        verdict = if filter.is_valid { Ok(source) } else { denied };
                        has_ended = filter.is_last;
                    }
                    Some(false) => {}
                    None => return Err(DenialCause::OverBudget(source)),
                },
                CapekStep::Replace(rewrite) => match rewrite.of(&current) {
                    Ok(Some(text)) => {
                        current = CapekUrl::new(text);
                        approval.rewrites.push(source);
                        last_rewrite = Some(source);
                    }
                    Ok(None) => {}
                    Err(ReplaceError::Budget) => return Err(DenialCause::OverBudget(source)),
                    Err(ReplaceError::TooLong) => return Err(DenialCause::RewriteTooLong(source)),
                },
            }
        }
        approval.allowed_by = Some(verdict?);
        if let Some(source) = last_rewrite {
            let rewritten = current.parsed.ok_or(DenialCause::RewriteInvalid(source))?;
            approval.rewritten = Some(with_credentials_of(url, rewritten));
        }
        Ok(())
    }

    /// The URL as the steps would rewrite it, if none of them refused it.
    pub(super) fn rewrite(&self, url: &Url) -> Option<Url> {
        let mut current = CapekUrl::of(url);
        for (_, step) in &self.steps {
            if let CapekStep::Filter(filter) = step
                && filter.is_valid
                && filter.is_last
                && filter.matches(&current)?
            {
                break;
            }
            if let CapekStep::Replace(rewrite) = step
                && let Some(text) = rewrite.of(&current).ok()?
            {
                current = CapekUrl::new(text);
            }
        }
        Some(with_credentials_of(url, current.parsed?))
    }

    /// Applies this file's share of `rewrites` to another spelling of the URL.
    pub(super) fn replay(&self, text: &mut String, rewrites: &[RuleLocation]) {
        for (source, step) in &self.steps {
            if let CapekStep::Replace(rewrite) = step
                && rewrites.binary_search(source).is_ok()
                && let Ok(Some(replaced)) = rewrite.apply(text)
            {
                *text = replaced;
            }
        }
    }
}

/// Gives a rewritten URL the original's credentials, if its host is the same.
fn with_credentials_of(original: &Url, mut rewritten: Url) -> Url {
    rewritten.set_fragment(None);
    if !urls::has_credentials(&rewritten) && host::of(original) == host::of(&rewritten) {
        // These fail only for a URL without a host.
        let _ = rewritten.set_username(original.username());
        let _ = rewritten.set_password(original.password());
    }
    rewritten
}

impl Filter {
    /// Whether it matches a URL. `None` if the pattern's budget ran out.
    ///
    /// An `invalid` line matches if either variant of an ambiguous path does. A `valid` line needs
    /// only the path as sent, unless the lenient variant may be what its pattern leaves out.
    fn matches(&self, url: &CapekUrl) -> Option<bool> {
        let as_sent = self.matches_variant(url, false)?;
        let lenient_decides = if self.is_valid {
            as_sent && url.is_ambiguous() && (self.pattern.negates || url.hides_dot_segment())
        } else {
            !as_sent
        };
        if lenient_decides {
            return self.matches_variant(url, true);
        }
        Some(as_sent)
    }

    fn matches_variant(&self, url: &CapekUrl, is_lenient: bool) -> Option<bool> {
        let texts = url
            .spellings
            .iter()
            .filter(|spelling| spelling.is_lenient == is_lenient && self.applies_to(spelling))
            .map(|spelling| spelling.text.as_str());
        self.pattern.matches_any(texts)
    }

    /// Whether the pattern is tried on this spelling. One with a negative look-around meets only
    /// the spelling that it was written for, or `(?!a\.example/)` would let `a.example:80/`
    /// through.
    fn applies_to(&self, spelling: &UrlSpelling) -> bool {
        if !self.pattern.negates {
            return true;
        }
        let is_unicode = self.pattern.negates_in_unicode();
        let port_fits = spelling.has_default_port != Some(!self.names_a_port);
        let host_fits = spelling.has_unicode_host != Some(!is_unicode);
        let path_fits = spelling.is_decoded || !self.is_valid && !is_unicode;
        port_fits && host_fits && path_fits
    }
}

impl Rewrite {
    /// The rewritten URL. `None` if nothing changes.
    fn of(&self, current: &CapekUrl) -> Result<Option<String>, ReplaceError> {
        let mut replaced = self.apply(&current.text)?;
        if replaced.is_none()
            && self.names_default_port
            && let Some(text) = current.with_default_port()
        {
            replaced = self.apply(&text)?;
        }
        Ok(replaced.filter(|replaced| *replaced != current.text))
    }

    /// Applies the replacement, which may not grow the URL beyond the limit on its length.
    fn apply(&self, text: &str) -> Result<Option<String>, ReplaceError> {
        self.replacement.apply(text, text.len().max(MAX_URL_LENGTH))
    }
}

/// A URL as the steps so far have left it, in each spelling that a pattern may have been written for.
struct CapekUrl {
    /// With no credentials, which could pass for a host, and no fragment.
    text: String,
    /// `None` while rewrites have left no URL.
    parsed: Option<Url>,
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

impl CapekUrl {
    fn of(url: &Url) -> Self {
        Self::new(spell_origin(url, false) + &url[Position::BeforePath..Position::AfterQuery])
    }

    fn new(text: String) -> Self {
        let parsed = Url::parse(&text).ok();
        let spellings = match &parsed {
            Some(url) => spell(url),
            None => vec![UrlSpelling {
                text: text.clone(),
                is_lenient: false,
                is_decoded: true,
                has_default_port: None,
                has_unicode_host: None,
            }],
        };
        Self {
            text,
            parsed,
            spellings,
        }
    }

    fn with_default_port(&self) -> Option<String> {
        let url = self.parsed.as_ref()?;
        Some(spell_origin(url, true) + &url[Position::BeforePath..])
    }

    fn is_ambiguous(&self) -> bool {
        self.spellings.iter().any(|spelling| spelling.is_lenient)
    }

    fn hides_dot_segment(&self) -> bool {
        matches!(&self.parsed, Some(url) if path::hides_dot_segment(url.path()))
    }

    fn loops(&self, max_repeats: usize) -> bool {
        let loops_in = |part| repeats_a_segment(part, max_repeats);
        match &self.parsed {
            Some(url) => loops_in(url.path()) || url.query().is_some_and(loops_in),
            None => loops_in(&self.text),
        }
    }
}

fn repeats_a_segment(text: &str, max_repeats: usize) -> bool {
    let mut counts = HashMap::new();
    for segment in text.split('/').filter(|segment| !segment.is_empty()) {
        let decoded = Cow::from(percent_decode_str(segment));
        let count = counts.entry(decoded).or_insert(0);
        *count += 1;
        if *count > max_repeats {
            return true;
        }
    }
    false
}

fn spell(url: &Url) -> Vec<UrlSpelling> {
    let name = host::of(url);
    let unicode = path::unicode_host(&name);
    let paths = PathSpellings::of(url);
    let mut spellings = Vec::new();
    for &has_default_port in choices(url.port() != url.port_or_known_default()) {
        for &has_unicode_host in choices(unicode.is_some()) {
            let mut origin = spell_origin(url, has_default_port == Some(true));
            if has_unicode_host == Some(true)
                && let Some(unicode) = &unicode
            {
                origin = origin.replacen(&*name, unicode, 1);
            }
            spellings.extend(paths.all().iter().map(|path| UrlSpelling {
                text: origin.clone() + path.text(true),
                is_lenient: path.is_lenient,
                is_decoded: path.is_decoded,
                has_default_port,
                has_unicode_host,
            }));
        }
    }
    spellings
}

/// The values that a field of [`UrlSpelling`] takes, where a URL has two spellings or only one.
fn choices(has_two: bool) -> &'static [Option<bool>] {
    if has_two {
        &[Some(false), Some(true)]
    } else {
        &[None]
    }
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
    match url.port_or_known_default() {
        Some(port) if with_default_port || url.port().is_some() => {
            format!("{}://{host}:{port}", url.scheme())
        }
        _ => format!("{}://{host}", url.scheme()),
    }
}
