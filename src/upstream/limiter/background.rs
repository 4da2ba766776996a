//! Fetches that no client waits for.

use std::sync::{Arc, OnceLock};

/// The mark of a fetch in the background. Such a fetch takes only a free slot, and gives it up to
/// any other that finds none, unless a client has come to wait for it by then.
#[derive(Clone, Default)]
pub(crate) struct Background {
    /// Decided by whichever comes first: a client, or an eviction.
    is_awaited: Arc<OnceLock<bool>>,
}

impl Background {
    /// Makes it a fetch like any other. False if it has been given up already.
    pub(crate) fn promote(&self) -> bool {
        *self.is_awaited.get_or_init(|| true)
    }

    /// False if it has been promoted.
    pub(super) fn give_up(&self) -> bool {
        !*self.is_awaited.get_or_init(|| false)
    }
}
