//! The wall clock. Bans and passes outlive the process, so a monotonic clock would not do.

use std::time::Duration;

/// A time, in milliseconds since 1970.
pub(crate) type Milliseconds = i64;

pub(super) fn now() -> Milliseconds {
    jiff::Timestamp::now().as_millisecond()
}

pub(super) fn from_now(wait: Duration) -> Milliseconds {
    now().saturating_add(wait.as_millis().try_into().unwrap_or(Milliseconds::MAX))
}
