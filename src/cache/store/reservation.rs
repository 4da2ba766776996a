//! Accounting for the cache's memory.

use prometheus::IntGauge;

/// The bytes that the allocator and a reference count add to each allocation.
pub(super) const ALLOCATION_COST: usize = 48;
/// The bytes that a key takes in the store beyond its own: its list node, and its shares of a
/// hash table and of the tree of variants, which may be half empty.
pub(super) const SLOT_COST: usize = 232;

/// A share of the cache's size, given back when it is dropped. It lives with the memory that it
/// stands for, so an evicted body counts for as long as a client holds it.
pub(crate) struct Reservation {
    in_use: IntGauge,
    bytes: usize,
}

impl Reservation {
    pub(super) fn total(in_use: &IntGauge) -> usize {
        in_use.get() as usize
    }

    pub(super) fn take(in_use: &IntGauge, bytes: usize) -> Self {
        in_use.add(bytes as i64);
        Self {
            in_use: in_use.clone(),
            bytes,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn absorb(&mut self, mut more: Self) {
        self.bytes += std::mem::take(&mut more.bytes);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.in_use.sub(self.bytes as i64);
    }
}
