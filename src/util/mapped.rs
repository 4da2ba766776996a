//! Large arrays whose memory goes back to the system when they are dropped.
//!
//! glibc gives a large allocation a mapping of its own. But once it has freed one of up to 32 MiB, it
//! serves all up to that size from its heaps, which keep their holes. So each reload of a large ruleset
//! would leave a part of the last behind. Pages that are reserved and never touched cost nothing.

/// The size from which glibc maps an allocation at first.
const LARGE_SIZE: usize = 128 << 10;
/// A size that it always maps.
const MAPPED_SIZE: usize = 33 << 20;

/// Reserves room for `more` items. If that makes the array large, it gets a mapping.
pub(crate) fn reserve<T>(array: &mut Vec<T>, more: usize) {
    let (wanted, size) = (array.len() + more, size_of::<T>());
    if wanted > array.capacity() && 2 * wanted * size >= LARGE_SIZE {
        // Under a limit on virtual memory, it grows as any other does.
        let _ = array.try_reserve(wanted.max(MAPPED_SIZE / size) - array.len());
    }
}
