//! What a client can keep us waiting for, and for how long.

use std::future::pending;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::refusal::Refusal;

/// How long a response may outlast its deadline, so that the proxy's own 504 goes out first if the
/// origin has sent no headers.
const TRANSFER_GRACE: Duration = Duration::from_millis(100);

/// The timeouts of a client connection. `None` is no limit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Timeouts {
    /// For a request's headers, from its first byte or from the start of the connection.
    pub(crate) read: Option<Duration>,
    pub(crate) idle: Option<Duration>,
    /// For a client that takes nothing.
    pub(crate) write: Option<Duration>,
    /// How far off the proxy sets the deadline of a new request.
    pub(crate) to_deadline: Option<Duration>,
}

/// What a connection is waiting for. Each has its timeout in [`Timeouts`].
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wait {
    Headers,
    Idle,
    Write,
    /// The end of a response. This wait starts at its deadline.
    Transfer,
}

impl Timeouts {
    fn limit(&self, wait: Wait) -> Option<Duration> {
        match wait {
            Wait::Headers => self.read,
            Wait::Idle => self.idle,
            Wait::Write => self.write,
            Wait::Transfer => Some(TRANSFER_GRACE),
        }
    }

    /// Completes when a wait has lasted too long. `under_way` gives the current waits, and the
    /// start of each.
    pub(crate) async fn first_to_expire<const N: usize>(
        &self,
        under_way: impl Fn() -> [Option<(Wait, Instant)>; N],
    ) -> Wait {
        let Some(shortest) = [self.read, self.idle, self.write, self.to_deadline]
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
    /// The reason for aborting a response, if this wait can abort one.
    pub(crate) fn as_refusal(self) -> Option<Refusal> {
        match self {
            Self::Write => Some(Refusal::WriteTimeout),
            Self::Transfer => Some(Refusal::TransferTimeout),
            Self::Headers | Self::Idle => None,
        }
    }
}
