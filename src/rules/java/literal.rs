//! A pattern that is only text, as most are. It takes a hundredth of an automaton's memory.

/// A pattern that is plain text, perhaps anchored at either end.
pub(in crate::rules) struct Literal {
    text: Box<str>,
    at_start: bool,
    at_end: bool,
}

impl Literal {
    /// Reads text with `^` or `.*` before it, and `$` or `.*` after it.
    pub(super) fn parse(source: &str, is_whole: bool) -> Option<Self> {
        let (rest, at_start) = match (source.strip_prefix('^'), source.strip_prefix(".*")) {
            (Some(rest), _) => (rest, true),
            (_, Some(rest)) => (rest, false),
            _ => (source, is_whole),
        };
        let mut text = String::new();
        let mut characters = rest.chars();
        let at_end = loop {
            match characters.as_str() {
                "" => break is_whole,
                "$" => break true,
                ".*" | ".*$" => break false,
                _ => {}
            }
            text.push(match characters.next()? {
                '\\' => characters
                    .next()
                    .filter(|&next| next.is_ascii_punctuation() && next != '%')?,
                special if "^$.|?*+()[{%".contains(special) => return None,
                ordinary => ordinary,
            });
        };
        Some(Self {
            text: text.into(),
            at_start,
            at_end,
        })
    }

    pub(super) fn matches(&self, subject: &str) -> bool {
        let text = &*self.text;
        match (self.at_start, self.at_end) {
            (true, true) => subject == text,
            (true, false) => subject.starts_with(text),
            (false, true) => subject.ends_with(text),
            (false, false) => subject.contains(text),
        }
    }

    pub(super) fn matches_everything(&self) -> bool {
        self.text.is_empty() && !(self.at_start && self.at_end)
    }
}
