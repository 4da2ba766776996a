//! The spellings of a path and query in which a regular expression is tried.
//!
//! A glob can be normalised as the path is, but a regular expression cannot. So it is tried on
//! several spellings: `/secret` matches `/%73ecret` decoded, and `%20` matches as sent. The
//! spellings are: as sent, with the escapes of letters and digits decoded, and with all decoded that
//! is neither a delimiter nor a control character. So none holds a line break.

use std::borrow::Cow;
use std::cell::OnceCell;

use percent_encoding::{percent_decode_str, percent_encode_byte};
use url::{Position, Url};

use super::path;

/// The spellings of one URL's path and query.
pub(super) struct PathSpellings<'a> {
    /// The spelling as sent, which is the only one if it holds no escape and no `//`.
    sent: PathSpelling<'a>,
    /// All of the spellings, worked out only if a pattern needs them.
    respelled: OnceCell<Vec<PathSpelling<'a>>>,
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

    pub(super) fn all(&self) -> impl Iterator<Item = &PathSpelling<'a>> {
        let respelled = self.respelled.get_or_init(|| self.respell());
        respelled
            .iter()
            .chain(respelled.is_empty().then_some(&self.sent))
    }

    fn respell(&self) -> Vec<PathSpelling<'a>> {
        let mut all: Vec<PathSpelling> = Vec::new();
        let sent = self.sent.text(true);
        if !sent.contains('%') && !sent.contains("//") {
            return all;
        }
        let (path, query) = sent
            .split_at_checked(self.sent.path_length)
            .unwrap_or((sent, ""));
        for (path, query, is_decoded) in [
            (
                decode(path, is_data_in_a_path),
                decode(query, is_data_in_a_query),
                true,
            ),
            (
                decode(path, is_unreserved),
                decode(query, is_unreserved),
                false,
            ),
            (path.into(), query.into(), false),
        ] {
            let lenient = path::read_leniently(&path).map(|path| (path, true));
            for (path, is_lenient) in [(path, false)].into_iter().chain(lenient) {
                let (path_length, text) = (path.len(), path + &query);
                if all.iter().all(|earlier| earlier.path_and_query != text) {
                    all.push(PathSpelling {
                        path_and_query: text.into(),
                        path_length,
                        is_lenient,
                        is_decoded,
                    });
                }
            }
        }
        all
    }
}

impl PathSpelling<'_> {
    pub(super) fn text(&self, with_query: bool) -> &str {
        let path = self.path_and_query.get(..self.path_length);
        path.filter(|_| !with_query).unwrap_or(&self.path_and_query)
    }
}

/// Decodes the escapes of wanted characters, and puts the others in upper case.
fn decode(text: &str, is_wanted: fn(char) -> bool) -> String {
    let mut decoded = String::with_capacity(text.len());
    let mut rest = text;
    while !rest.is_empty() {
        let is_escape = |three: &&[u8; 3]| matches!(three, [b'%', high, low] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit());
        let run = 3 * rest
            .as_bytes()
            .as_chunks()
            .0
            .iter()
            .take_while(is_escape)
            .count();
        let (escapes, after) = rest.split_at_checked(run).unwrap_or_default();
        for chunk in Cow::from(percent_decode_str(escapes)).utf8_chunks() {
            for character in chunk.valid().chars() {
                match is_wanted(character) {
                    true => decoded.push(character),
                    false => decoded.extend(
                        character
                            .encode_utf8(&mut [0; 4])
                            .bytes()
                            .map(percent_encode_byte),
                    ),
                }
            }
            decoded.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
        }
        let mut unescaped = after.chars();
        decoded.extend(unescaped.next());
        rest = unescaped.as_str();
    }
    decoded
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
