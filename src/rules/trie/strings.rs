//! Many short strings in one allocation.

use super::offset::{TrieFull, offset};

/// A store of strings that only grows.
#[derive(Default)]
pub(in crate::rules) struct Strings(String);

/// Where one string lies in [`Strings`].
#[derive(Clone, Copy)]
pub(in crate::rules) struct Span {
    start: u32,
    end: u32,
}

impl Strings {
    pub(in crate::rules) fn push(&mut self, text: &str) -> Result<Span, TrieFull> {
        let start = offset(self.0.len())?;
        let end = offset(self.0.len() + text.len())?;
        self.0.push_str(text);
        Ok(Span { start, end })
    }

    pub(in crate::rules) fn get(&self, span: Span) -> &str {
        let range = span.start as usize..span.end as usize;
        self.0.get(range).unwrap_or_default()
    }
}
