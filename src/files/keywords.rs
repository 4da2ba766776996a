//! The words that start a line, in any case, and which one a typo meant.

use super::diagnostics::Diagnostic;

/// The keywords of a file format, each with its meaning.
pub(crate) struct Keywords<T: 'static>(pub(crate) &'static [(&'static str, T)]);

impl<T: Copy> Keywords<T> {
    pub(crate) fn find(&self, word: &str) -> Option<T> {
        let known = self
            .0
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(word));
        known.map(|&(_, meaning)| meaning)
    }

    pub(crate) fn parse<'a>(&self, word: &'a str) -> Result<T, Diagnostic<'a>> {
        self.find(word).ok_or_else(|| {
            let help = match self.nearest(word) {
                Some(name) => format!("did you mean `{name}`?"),
                None => format!("a line of this file starts with {}", self.list()),
            };
            Diagnostic::new(word, format!("unknown keyword `{word}`"), help)
        })
    }

    pub(crate) fn list(&self) -> String {
        Vec::from_iter(self.0.iter().map(|(name, _)| format!("`{name}`"))).join(" or ")
    }

    pub(crate) fn nearest(&self, word: &str) -> Option<&'static str> {
        let distance = |name: &'static str| {
            // Lists of a million lines come through here, so the cheap test is first.
            let is_near = word.len().abs_diff(name.len()) <= 3;
            let distance = is_near
                .then(|| strsim::osa_distance(&name.to_lowercase(), &word.to_lowercase()))?;
            (distance <= name.len().div_ceil(3).min(2)).then_some((distance, name))
        };
        Some(
            self.0
                .iter()
                .filter_map(|&(name, _)| distance(name))
                .min()?
                .1,
        )
    }
}
