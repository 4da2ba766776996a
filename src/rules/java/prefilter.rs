//! The plain text that every match of a pattern holds.
//!
//! An automaton takes kilobytes, so a few hundred fill the processor's cache, and each further one makes all
//! of them slower. Most patterns are ruled out by a few bytes of text, without touching theirs.

use std::cmp::Reverse;
use std::mem;

use fancy_regex::Expr;

use super::class::set_of;

/// The length below which a text rules out too little to be sought.
const MIN_TEXT_LENGTH: usize = 2;
const MAX_CLUE_LENGTH: usize = 31;

/// What a text must hold, in lower case, for a pattern to match it.
pub(super) enum Prefilter {
    Text(Box<str>),
    All(Box<[Self]>),
    Any(Box<[Self]>),
}

impl Prefilter {
    pub(super) fn of(expr: &Expr) -> Self {
        match expr {
            Expr::Alt(branches) => Self::Any(branches.iter().map(Self::of).collect()),
            Expr::Concat(parts) => Self::of_sequence(parts),
            Expr::Group(child) => Self::of(child),
            Expr::AtomicGroup(child) | Expr::Repeat { child, lo: 1.., .. } => Self::of(child),
            _ => Self::All([].into()),
        }
    }

    fn of_sequence(parts: &[Expr]) -> Self {
        let mut texts = Vec::new();
        let mut groups = Vec::new();
        let mut run = String::new();
        for part in parts {
            if let Some(character) = character_of(part) {
                run.push(character);
            } else {
                texts.push(mem::take(&mut run));
                groups.push(Self::of(part));
            }
        }
        texts.push(run);
        texts.retain(|text| text.len() >= MIN_TEXT_LENGTH);
        // The longest is the likeliest to be missing.
        texts.sort_by_key(|text| Reverse(text.len()));
        groups.retain(|group| !matches!(group, Self::All(parts) if parts.is_empty()));
        let texts = texts.into_iter().map(|text| Self::Text(text.into()));
        Self::All(texts.chain(groups).collect())
    }

    /// False only if the pattern cannot match.
    pub(super) fn admits(&self, text: &str) -> bool {
        if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return self.admits_lower_case(&text.to_ascii_lowercase());
        }
        self.admits_lower_case(text)
    }

    fn admits_lower_case(&self, text: &str) -> bool {
        match self {
            Self::Text(wanted) => text.contains(&**wanted),
            Self::All(parts) => parts.iter().all(|part| part.admits_lower_case(text)),
            Self::Any(branches) => branches.iter().any(|branch| branch.admits_lower_case(text)),
        }
    }

    /// The longest text that every match holds.
    fn longest_text(&self) -> &str {
        match self {
            Self::Text(text) => text,
            Self::All(parts) => {
                let texts = parts.iter().map(Self::longest_text);
                texts.max_by_key(|text| text.len()).unwrap_or_default()
            }
            Self::Any(_) => "",
        }
    }

    pub(super) fn clue(&self) -> Clue {
        let mut clue = Clue::default();
        for (place, byte) in clue.bytes.iter_mut().zip(self.longest_text().bytes()) {
            *place = byte;
            clue.length += 1;
        }
        clue
    }
}

/// The one character that a part matches, whatever its case in ASCII.
fn character_of(part: &Expr) -> Option<char> {
    let set = match part {
        Expr::Literal { val, casei: false } => return val.to_ascii_lowercase().parse().ok(),
        Expr::Delegate { inner, casei } if !casei => set_of(inner)?,
        _ => return None,
    };
    let mut members = set.iter().flat_map(|range| range.start()..=range.end());
    let first = members.next()?.to_ascii_lowercase();
    if members.any(|other| !other.eq_ignore_ascii_case(&first)) {
        return None;
    }
    Some(first)
}

/// The start of the longest text of a [`Prefilter`]. It lies in the pattern itself, so reading it follows
/// no further pointer.
#[derive(Clone, Copy, Default)]
pub(super) struct Clue {
    bytes: [u8; MAX_CLUE_LENGTH],
    length: u8,
}

impl Clue {
    /// False only if the pattern cannot match.
    pub(super) fn admits(&self, text: &str) -> bool {
        let wanted = self.bytes.get(..self.length.into()).unwrap_or_default();
        let Some(first) = wanted.first() else {
            return true;
        };
        let mut starts = memchr::memchr2_iter(*first, first.to_ascii_uppercase(), text.as_bytes());
        starts.any(|start| {
            let found = text.as_bytes().get(start..start + wanted.len());
            found.is_some_and(|found| found.eq_ignore_ascii_case(wanted))
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::translate::{PercentEscapes, translate};
    use super::*;

    /// The prefilter of a Java pattern, and the pattern without it.
    fn compile(source: &str) -> Option<(Prefilter, fancy_regex::Regex)> {
        let text = translate(source, PercentEscapes::AlsoDecoded).ok()?.text;
        let prefilter = Prefilter::of(&Expr::parse_tree(&text).ok()?.expr);
        Some((prefilter, fancy_regex::Regex::new(&text).ok()?))
    }

    #[test]
    fn a_text_that_lacks_a_needed_word_is_ruled_out() {
        for (source, admitted, ruled_out) in [
            (r"/ads/\d+/.*\.png$", "/ads/x.png", "/ads/1/x.gif"),
            (r"(?i)^/(Pixel|beacon)/", "/PIXEL", "/photo/"),
            (r"(tr(ack)+)(er)?(?!ok)", "track", "tr/er/ok"),
            ("a%20bc", "a bc", "a b"),
        ] {
            let (prefilter, _) = compile(source).unwrap();
            assert!(
                prefilter.admits(admitted) && !prefilter.admits(ruled_out),
                "{source}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::util::seeded_cases(500))]

        #[test]
        fn no_match_is_ruled_out(
            source in r"(\(\?iu?\))?(([abAk]{1,3}|\[ab\]|\[aA\]|\.|\((\?[!=>:])?[ab]{1,2}(\|[bA]{0,2})?\))([*?+]|\{0,2\})?\|?){1,3}",
            texts in prop::collection::vec("[abABk\u{212a}]{0,7}", 40),
        ) {
            if let Some((prefilter, regex)) = compile(&source) {
                for text in texts {
                    prop_assert!(prefilter.admits(&text) && prefilter.clue().admits(&text) || !regex.is_match(&text).unwrap(), "{}", text);
                }
            }
        }
    }
}
