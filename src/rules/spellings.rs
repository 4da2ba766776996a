//! A URL as the rules are asked about it, in each spelling that a rule may have been written for.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::ops::Range;
use std::slice;

use url::{Position, Url};

use super::path::{self, BothCases, NormalisedPath};
use crate::net::host;

/// A URL, with its path either as it is sent or as a lenient origin reads it.
pub(super) struct Query<'a> {
    pub(super) url: &'a Url,
    pub(super) host: &'a str,
    pub(super) path: &'a NormalisedPath<'a>,
    pub(super) spellings: &'a PathSpellings<'a>,
    /// Worked out only if an Adblock filter needs them.
    texts: OnceCell<[Option<UrlText>; 2]>,
}

/// A whole URL as an Adblock filter meets it: without credentials, fragment or a dot after the host.
pub(super) struct UrlText {
    pub(super) text: BothCases<'static>,
    /// Where the host is, in either case.
    pub(super) host: Range<usize>,
}

/// Judges a URL as it is sent, and also as a lenient origin reads it. Gives the former's outcome.
pub(super) fn in_each_variant<T, E>(
    url: &Url,
    judge: impl Fn(&Query) -> Result<T, E>,
) -> Result<T, E> {
    let host = host::of(url);
    let spellings = PathSpellings::of(url);
    let query = |path| Query {
        url,
        host: &host,
        path,
        spellings: &spellings,
        texts: OnceCell::new(),
    };
    let sent = NormalisedPath::as_sent(url.path());
    let outcome = judge(&query(&sent))?;
    if let Some(lenient) = &sent.lenient() {
        judge(&query(lenient))?;
    }
    Ok(outcome)
}

impl Query<'_> {
    /// The URL with its path decoded, so that an escape gets past no filter, and also as it is
    /// sent, which is what a blocker sees.
    pub(super) fn texts(&self) -> impl Iterator<Item = &UrlText> {
        let texts = self.texts.get_or_init(|| {
            let decoded = Some(self.text_with(&self.path.text.exact));
            if self.path.is_lenient || self.url.path() == self.path.text.exact {
                return [decoded, None];
            }
            [decoded, Some(self.text_with(self.url.path()))]
        });
        texts.iter().flatten()
    }

    fn text_with(&self, path: &str) -> UrlText {
        let scheme = self.url.scheme();
        let is_ipv6 = self.host.contains(':');
        let (open, close) = if is_ipv6 { ("[", "]") } else { ("", "") };
        let port = &self.url[Position::AfterHost..Position::AfterPort];
        let query = &self.url[Position::AfterPath..Position::AfterQuery];
        let text = [scheme, "://", open, self.host, close, port, path, query].concat();
        let start = scheme.len() + "://".len();
        UrlText {
            text: BothCases::of(text.into()),
            host: start..start + open.len() + self.host.len() + close.len(),
        }
    }
}

/// The spellings of a path and query in which a regular expression is tried.
///
/// A glob can be normalised as the path is, but a regular expression cannot. So it is tried on
/// several spellings: `/secret` matches `/%73ecret` decoded, and `%20` matches as sent. The
/// spellings are: as sent, with the escapes of letters and digits decoded, and with all decoded that
/// is neither a delimiter nor a control character. So none holds a line break.
pub(super) struct PathSpellings<'a> {
    /// The spelling as sent, which is the only one if it holds no escape and no `//`.
    sent: PathSpelling<'a>,
    /// All of the spellings, or none if `sent` is the only one. Worked out only if a pattern needs them.
    respelled: OnceCell<Vec<PathSpelling<'static>>>,
}

/// One spelling of a path and query.
pub(super) struct PathSpelling<'a> {
    path_and_query: Cow<'a, str>,
    path_length: usize,
    /// With `//`, `%2F` and `%5C` read as single slashes.
    pub(super) is_lenient: bool,
    /// Whether it is decoded as far as it can be.
    pub(super) is_decoded: bool,
}

impl<'a> PathSpellings<'a> {
    pub(super) fn of(url: &'a Url) -> Self {
        let sent = PathSpelling {
            path_and_query: url[Position::BeforePath..Position::AfterQuery].into(),
            path_length: url.path().len(),
            is_lenient: false,
            is_decoded: true,
        };
        Self {
            sent,
            respelled: OnceCell::new(),
        }
    }

    pub(super) fn all(&self) -> &[PathSpelling<'a>] {
        let respelled = self.respelled.get_or_init(|| self.respell());
        if respelled.is_empty() {
            return slice::from_ref(&self.sent);
        }
        respelled
    }

    fn respell(&self) -> Vec<PathSpelling<'static>> {
        let mut all: Vec<PathSpelling> = Vec::new();
        let sent = self.sent.text(true);
        if !sent.contains('%') && !sent.contains("//") {
            return all;
        }
        let mut add = |path: String, query: &str, is_decoded| {
            let lenient = path::read_leniently(&path);
            for (path, is_lenient) in [(Some(path), false), (lenient, true)] {
                let Some(path) = path else { continue };
                let path_length = path.len();
                let text = path + query;
                if all.iter().all(|earlier| earlier.path_and_query != text) {
                    all.push(PathSpelling {
                        path_and_query: text.into(),
                        path_length,
                        is_lenient,
                        is_decoded,
                    });
                }
            }
        };
        let path = self.sent.text(false);
        let query = sent.get(path.len()..).unwrap_or_default();
        let decoded_query = decode(query, is_data_in_a_query);
        add(decode(path, is_data_in_a_path), &decoded_query, true);
        let normalised_query = decode(query, is_unreserved);
        add(decode(path, is_unreserved), &normalised_query, false);
        add(path.into(), query, false);
        all
    }
}

impl PathSpelling<'_> {
    pub(super) fn text(&self, with_query: bool) -> &str {
        let whole = &self.path_and_query;
        if with_query {
            return whole;
        }
        whole.get(..self.path_length).unwrap_or(whole)
    }
}

/// Decodes the escapes of wanted characters, and puts the others in upper case.
fn decode(text: &str, is_wanted: fn(char) -> bool) -> String {
    let mut decoded = String::with_capacity(text.len());
    let mut rest = text;
    while !rest.is_empty() {
        let triples = rest.as_bytes().chunks(3);
        let length = 3 * triples.take_while(|triple| is_escape(triple)).count();
        let (escapes, after) = rest.split_at_checked(length).unwrap_or_default();
        path::push_decoded(&mut decoded, escapes, is_wanted);
        let mut unescaped = after.chars();
        decoded.extend(unescaped.next());
        rest = unescaped.as_str();
    }
    decoded
}

fn is_escape(bytes: &[u8]) -> bool {
    matches!(bytes, [b'%', high, low] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
}

/// Whether a character never needs escaping (RFC 3986, section 2.3).
fn is_unreserved(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-._~".contains(character)
}

fn is_data_in_a_path(character: char) -> bool {
    !character.is_control() && !"/\\%?#\u{2028}\u{2029}".contains(character)
}

fn is_data_in_a_query(character: char) -> bool {
    character == '/' || is_data_in_a_path(character) && !"&=+;".contains(character)
}
