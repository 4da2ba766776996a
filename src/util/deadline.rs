//! The end of a time limit that may be none.

use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout_at};

/// When a limit runs out, and that limit. The default never does.
#[derive(Clone, Copy, Default)]
pub(crate) struct Deadline(Option<(Instant, Duration)>);

impl Deadline {
    pub(crate) fn after(limit: Option<Duration>) -> Self {
        Self(limit.and_then(|limit| Some((Instant::now().checked_add(limit)?, limit))))
    }

    /// The same limit, counted from now.
    pub(crate) fn restarted(self) -> Self {
        Self::after(self.limit())
    }

    /// This deadline if it has that limit, and else one that counts from now.
    pub(crate) fn with_limit(self, limit: Option<Duration>) -> Self {
        if self.limit() == limit {
            self
        } else {
            Self::after(limit)
        }
    }

    fn limit(self) -> Option<Duration> {
        self.0.map(|(_, limit)| limit)
    }

    pub(crate) fn end(self) -> Option<Instant> {
        self.0.map(|(end, _)| end)
    }

    pub(crate) async fn passed(self) {
        match self.end() {
            Some(end) => sleep_until(end).await,
            None => std::future::pending().await,
        }
    }

    /// Runs `work`, and gives `None` if the deadline passes first. It comes pinned, so that it is
    /// not copied.
    pub(crate) async fn bound<W: Future>(self, work: Pin<&mut W>) -> Option<W::Output> {
        match self.end() {
            Some(end) => timeout_at(end, work).await.ok(),
            None => Some(work.await),
        }
    }
}
