//! What a reader can keep us waiting for, and for how long.

use std::future::pending;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::refusal::Refusal;

/// Lets the proxy's own 504 go out first, for an origin that has sent no head by then.
const TRANSFER_GRACE: Duration = Duration::from_millis(100);

/// `None` is no limit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Timeouts {
    /// For a request's head, from its first byte or from the start of the connection.
    pub(crate) read: Option<Duration>,
    pub(crate) idle: Option<Duration>,
    /// For a reader who takes nothing.
    pub(crate) write: Option<Duration>,
    /// For a whole response, from its request.
    pub(crate) transfer: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wait {
    Headers,
    Idle,
    Write,
    Transfer,
}

impl Timeouts {
    pub(crate) fn limit(&self, wait: Wait) -> Option<Duration> {
        match wait {
            Wait::Headers => self.read,
            Wait::Idle => self.idle,
            Wait::Write => self.write,
            Wait::Transfer => Some(self.transfer? + TRANSFER_GRACE),
        }
    }

    /// Completes when a wait has lasted too long. `under_way` tells each one's start.
    pub(crate) async fn first_to_expire<const N: usize>(
        &self,
        under_way: impl Fn() -> [Option<(Wait, Instant)>; N],
    ) -> Wait {
        let Some(shortest) = [self.read, self.idle, self.write, self.transfer]
            .into_iter()
            .flatten()
            .min()
        else {
            return pending().await;
        };
        loop {
            let now = Instant::now();
            // A wait that begins during this sleep cannot run out before the sleep ends.
            let mut next_look = now + shortest;
            for (wait, since) in under_way().into_iter().flatten() {
                match self.limit(wait).map(|limit| since + limit) {
                    Some(deadline) if deadline <= now => return wait,
                    Some(deadline) => next_look = next_look.min(deadline),
                    None => {}
                }
            }
            sleep_until(next_look).await;
        }
    }
}

impl Wait {
    /// Why a response was cut, if this wait can cut one.
    pub(crate) fn as_refusal(self) -> Option<Refusal> {
        match self {
            Self::Write => Some(Refusal::WriteTimeout),
            Self::Transfer => Some(Refusal::TransferTimeout),
            Self::Headers | Self::Idle => None,
        }
    }
}
