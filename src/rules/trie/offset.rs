//! Offsets into the trie's arrays, which take 32 bits to save memory.

/// The error for an array that has outgrown its 32-bit offsets.
#[derive(Debug)]
pub(in crate::rules) struct TrieFull;

pub(super) fn offset(length: usize) -> Result<u32, TrieFull> {
    u32::try_from(length).map_err(|_| TrieFull)
}
