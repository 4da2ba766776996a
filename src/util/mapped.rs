//! Large arrays that are never moved, and whose memory goes back to the system when they are dropped.
//!
//! jemalloc copies an array that outgrows its place, and so needs twice its size. glibc, in an embedded
//! proxy, comes to serve up to 32 MiB from heaps that keep their holes. Pages that are reserved and
//! never touched cost nothing.

/// The size from which an array is large.
const LARGE_SIZE: usize = 128 << 10;
/// What is reserved for it, which holds three million rules.
const MAPPED_SIZE: usize = 128 << 20;

/// Reserves room for `more` items. If that makes the array large, it gets a mapping.
pub(crate) fn reserve<T>(array: &mut Vec<T>, more: usize) {
    let wanted = array.len() + more;
    let size = size_of::<T>();
    if wanted > array.capacity() && 2 * wanted * size >= LARGE_SIZE {
        // Under a limit on virtual memory, it grows as any other does.
        let _ = array.try_reserve(wanted.max(MAPPED_SIZE / size) - array.len());
    }
}
