//! Waiting out a limit that may be none.

use std::pin::Pin;
use std::time::{Duration, Instant};

/// What is left of a limit that began at `start`.
pub(crate) fn time_left(limit: Option<Duration>, start: Instant) -> Option<Duration> {
    limit.map(|limit| limit.saturating_sub(start.elapsed()))
}

/// Sleeps for the limit, or for ever if there is none.
pub(crate) async fn sleep_or_wait(limit: Option<Duration>) {
    match limit {
        Some(limit) => tokio::time::sleep(limit).await,
        None => std::future::pending().await,
    }
}

/// Runs `work`, and gives `None` if the limit passes first. It comes pinned, so that it is not
/// copied.
pub(crate) async fn within<W: Future>(
    limit: Option<Duration>,
    work: Pin<&mut W>,
) -> Option<W::Output> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, work).await.ok(),
        None => Some(work.await),
    }
}
