//! Many short strings in one allocation, and the offsets into the trie's arrays, which take 32 bits to
//! save memory.

/// The error for an array that has outgrown its 32-bit offsets.
#[derive(Debug)]
pub(in crate::rules) struct TrieFull;

pub(super) fn offset(length: usize) -> Result<u32, TrieFull> {
    u32::try_from(length).map_err(|_| TrieFull)
}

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

    pub(in crate::rules) fn size(&self) -> usize {
        self.0.len()
    }

    pub(in crate::rules) fn get(&self, span: Span) -> &str {
        let range = span.start as usize..span.end as usize;
        self.0.get(range).unwrap_or_default()
    }
}
