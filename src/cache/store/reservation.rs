//! Accounting for the cache's memory.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The bytes that the allocator and a reference count add to each allocation.
pub(super) const ALLOCATION_COST: usize = 48;
/// The bytes that a key takes in the store beyond its own: its node, and its shares of a hash
/// table, a queue and the ghosts, each of which may be half empty.
pub(super) const SLOT_COST: usize = 320;

/// The sum of a cache's reservations. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Usage(Arc<AtomicUsize>);

/// A share of the cache's size, given back when it is dropped. It lives with the memory that it
/// stands for, so an evicted body counts for as long as a client holds it.
#[derive(Default)]
pub(crate) struct Reservation {
    usage: Option<Usage>,
    bytes: usize,
}

impl Usage {
    pub(crate) fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub(super) fn reserve(&self, bytes: usize) -> Reservation {
        self.0.fetch_add(bytes, Relaxed);
        let usage = Some(self.clone());
        Reservation { usage, bytes }
    }
}

impl Reservation {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn absorb(&mut self, mut more: Self) {
        more.bytes += mem::take(&mut self.bytes);
        *self = more;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(Usage(total)) = &self.usage {
            total.fetch_sub(self.bytes, Relaxed);
        }
    }
}
