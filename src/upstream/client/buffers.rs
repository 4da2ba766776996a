//! The bound on the kernel's receive buffers for origins' bodies, which a container is charged for.
//!
//! A long link needs megabytes in flight, so the kernel grows a buffer while it is read quickly, and
//! a slow client then leaves it full. A process cannot limit that growth, only end it. So a large body
//! reserves the most that its buffer could hold, or else gets a buffer of a fixed size.

use std::fs;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The budget, and what each of `--max-requests` adds to it up to a limit.
const BASE_BYTES: u64 = 32 << 20;
const BYTES_PER_REQUEST: u64 = 256 << 10;
const MAX_BYTES: u64 = 256 << 20;
/// The file whose last number is the size to which the kernel grows a buffer.
const KERNEL_LIMITS: &str = "/proc/sys/net/ipv4/tcp_rmem";

/// The bytes that growing buffers may hold together.
pub(crate) struct BufferBudget {
    free: Arc<Semaphore>,
    max_buffer_size: u64,
}

/// A body's share of the budget, given back when it is dropped.
pub(super) type BufferReservation = OwnedSemaphorePermit;

impl BufferBudget {
    pub(crate) fn new(max_requests: usize) -> Self {
        let added = BYTES_PER_REQUEST.saturating_mul(max_requests as u64);
        let limits = fs::read_to_string(KERNEL_LIMITS).unwrap_or_default();
        let max_buffer_size = limits
            .split_whitespace()
            .nth(2)
            .and_then(|it| it.parse().ok());
        Self {
            free: Semaphore::new(BASE_BYTES.saturating_add(added).min(MAX_BYTES) as usize).into(),
            // Linux's default is no larger.
            max_buffer_size: max_buffer_size.unwrap_or(BASE_BYTES),
        }
    }

    /// `None` if too little is left for a body of this length, which may be unknown.
    pub(super) fn reserve(&self, length: Option<u64>) -> Option<BufferReservation> {
        // The kernel counts the packets' overhead too, and allows as much again for it.
        let most = length.map_or(u64::MAX, |length| length.saturating_mul(2));
        let bytes = most.min(self.max_buffer_size).try_into().ok()?;
        Arc::clone(&self.free).try_acquire_many_owned(bytes).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_reserve_what_they_could_fill_until_the_budget_is_spent() {
        let budget = BufferBudget {
            max_buffer_size: 6 << 20,
            ..BufferBudget::new(16)
        };
        let count = |length| Vec::from_iter(std::iter::from_fn(|| budget.reserve(length))).len();
        assert_eq!([Some(1 << 20), Some(1 << 40), None].map(count), [18, 6, 6]);
    }
}
