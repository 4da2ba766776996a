//! The bound on the kernel's receive buffers for origins' bodies, which a container is charged for.
//!
//! A long link needs megabytes in flight, so the kernel grows a buffer while it is read quickly, and
//! a slow client then leaves it full. A process cannot limit that growth, only end it. So a body
//! pays for each step out of a budget, and its buffer is fixed when it cannot.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The size of buffer that every body may have for nothing.
const FREE_BUFFER_SIZE: usize = 256 << 10;
/// The budget, and what each of `--max-requests` adds to it up to a limit.
const BASE_BYTES: usize = 32 << 20;
const BYTES_PER_REQUEST: usize = 128 << 10;
const MAX_BYTES: usize = 128 << 20;

/// The bytes that buffers may hold together, beyond their free size.
pub(crate) struct BufferBudget(Arc<Semaphore>);

/// What one body has taken of the budget, given back when it is dropped.
pub(super) struct BufferShare(OwnedSemaphorePermit);

impl BufferBudget {
    pub(crate) fn new(max_requests: usize) -> Self {
        let bytes = BYTES_PER_REQUEST
            .saturating_mul(max_requests)
            .saturating_add(BASE_BYTES);
        Self(Semaphore::new(bytes.min(MAX_BYTES)).into())
    }

    /// An empty share, unless a body of this length needs none.
    pub(super) fn share_for(&self, length: Option<u64>) -> Option<BufferShare> {
        let is_large = length.is_none_or(|length| length > FREE_BUFFER_SIZE as u64);
        let empty = is_large.then(|| Arc::clone(&self.0).try_acquire_many_owned(0))?;
        empty.ok().map(BufferShare)
    }
}

impl BufferShare {
    /// The size of buffer that it has paid for.
    pub(super) fn size(&self) -> usize {
        FREE_BUFFER_SIZE + self.0.num_permits()
    }

    /// Pays for a buffer of this size, as far as what is left of the body could fill it. False if the
    /// budget is spent.
    pub(super) fn cover(&mut self, buffer_size: usize, bytes_left: Option<u64>) -> bool {
        // The kernel counts the packets' overhead too, and allows as much again for it.
        let fillable = bytes_left.map_or(u64::MAX, |left| left.saturating_mul(2));
        let missing = fillable
            .min(buffer_size as u64)
            .saturating_sub(self.size() as u64);
        let missing = missing.try_into().unwrap_or(u32::MAX);
        missing == 0
            || (Arc::clone(self.0.semaphore()).try_acquire_many_owned(missing))
                .map(|more| self.0.merge(more))
                .is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn bodies_pay_for_what_they_could_fill_until_the_budget_is_spent() {
        let budget = BufferBudget::new(8);
        assert!(budget.share_for(Some(256 << 10)).is_none());
        let [mut video, mut image] = [None, Some(1 << 20)].map(|it| budget.share_for(it).unwrap());
        assert!(video.cover(4 * MIB, None) && video.cover(31 * MIB, None));
        assert!(image.cover(30 * MIB, Some(1 << 20)));
        assert!(!video.cover(32 * MIB, None));
        assert_eq!([video.size(), image.size()], [31 * MIB, 2 * MIB]);
        drop(image);
        assert!(video.cover(32 * MIB, None));
    }
}
