//! Matching an Adblock pattern, in which `*` is any run of characters and `^` is one separator or
//! the end of the URL.
//!
//! Each piece between stars is matched as early as it can be, so nothing backtracks.

use std::iter;
use std::ops::Range;

use memchr::memmem;

/// Where in a URL a pattern must start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::rules) enum Anchor {
    Anywhere,
    /// `|`
    Start,
    /// `||`: at one of the host's labels.
    Label,
    /// The same, for a pattern that also has to end within the host.
    WithinHost,
    /// Right after the host, for the rest of a filter whose `||host` has been matched already.
    AfterHost,
}

/// A pattern and its anchors.
#[derive(Clone, Copy)]
pub(super) struct Pattern<'a> {
    pub(super) text: &'a str,
    pub(super) anchor: Anchor,
    /// Whether it was followed by `|`.
    pub(super) reaches_end: bool,
}

impl Pattern<'_> {
    pub(super) fn matches(self, url: &[u8], host: &Range<usize>) -> bool {
        let url = match self.anchor {
            Anchor::WithinHost => url.get(..host.end).unwrap_or_default(),
            _ => url,
        };
        let mut pieces = self.text.as_bytes().split(|&byte| byte == b'*').peekable();
        let (mut anchor, mut from) = (self.anchor, 0);
        while let Some(piece) = pieces.next() {
            let may_end_early = !self.reaches_end || pieces.peek().is_some();
            let end_from =
                |start| end_of(piece, url, start).filter(|&end| may_end_early || end == url.len());
            let starts_label =
                |&index: &usize| index == host.start || url.get(index - 1) == Some(&b'.');
            let end = match anchor {
                Anchor::Anywhere => starts_of(piece, url, from).find_map(end_from),
                Anchor::Start => end_from(0),
                Anchor::Label | Anchor::WithinHost => {
                    host.clone().filter(starts_label).find_map(end_from)
                }
                Anchor::AfterHost => end_from(host.end),
            };
            let Some(end) = end else { return false };
            (anchor, from) = (Anchor::Anywhere, end);
        }
        true
    }
}

/// The places from `from` on where the text before a piece's first `^` occurs.
fn starts_of(piece: &[u8], url: &[u8], mut from: usize) -> impl Iterator<Item = usize> {
    let literal = piece.split(|&byte| byte == b'^').next().unwrap_or(piece);
    iter::from_fn(move || {
        let start = from + memmem::find(url.get(from..)?, literal)?;
        from = start + 1;
        Some(start)
    })
}

/// Where a piece ends, if it matches at `start`.
fn end_of(piece: &[u8], url: &[u8], start: usize) -> Option<usize> {
    piece
        .iter()
        .try_fold(start, |index, &wanted| match (wanted, url.get(index)) {
            (b'^', None) => Some(index),
            (b'^', Some(&byte)) => is_separator(byte).then_some(index + 1),
            (_, byte) => (byte == Some(&wanted)).then_some(index + 1),
        })
}

fn is_separator(byte: u8) -> bool {
    byte.is_ascii() && !byte.is_ascii_alphanumeric() && !matches!(byte, b'_' | b'-' | b'.' | b'%')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use regex::Regex;

    use super::*;

    proptest! {
        #![proptest_config(crate::util::seeded::cases(300))]

        #[test]
        fn a_pattern_agrees_with_its_regular_expression(
            text in "[ab./*^]{0,5}",
            (anchor, start) in prop::sample::select(&[
                (Anchor::Anywhere, ""),
                (Anchor::Start, "^"),
                (Anchor::Label, r"^b://(a\.)?"),
                (Anchor::AfterHost, r"^b://a\.b"),
            ][..]),
            reaches_end: bool,
            paths in prop::collection::vec("[ab./?]{0,6}", 20),
        ) {
            let middle = text.replace('.', r"\.").replace('*', ".*").replace('^', "([:/?]|$)");
            let oracle = Regex::new(&[start, &middle, if reaches_end { "$" } else { "" }].concat()).unwrap();
            for url in paths.iter().map(|path| format!("b://a.b/{path}")) {
                let pattern = Pattern { text: &text, anchor, reaches_end };
                prop_assert_eq!(pattern.matches(url.as_bytes(), &(4..7)), oracle.is_match(&url), "{}", url);
            }
        }
    }
}
