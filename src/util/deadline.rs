//! Waiting out a limit that may be none.

use std::pin::Pin;
use std::time::Duration;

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
