//! The limit on concurrent fetches: `--max-requests`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::refusal::Refusal;

/// The limiter of concurrent fetches, which counts the permits that are free.
pub(crate) struct RequestLimiter(Arc<AtomicUsize>);

/// The right to run one fetch, given back when it is dropped.
pub(crate) struct Permit(Arc<AtomicUsize>);

impl RequestLimiter {
    pub(crate) fn new(count: usize) -> Self {
        Self(Arc::new(count.into()))
    }

    pub(super) fn try_acquire(&self) -> Result<Permit, Refusal> {
        let one_less = |free: usize| free.checked_sub(1);
        match self
            .0
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_less)
        {
            Ok(_) => Ok(Permit(Arc::clone(&self.0))),
            Err(_) => Err(Refusal::Overloaded),
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}
