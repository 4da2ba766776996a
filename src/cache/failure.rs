//! What a failed fetch says about what is stored for its URL, and about when to ask again.

use std::time::Duration;

use tokio::time::Instant;

use crate::headers::retry_after;
use crate::refusal::Refusal;
use crate::telemetry::SharedFailure;
use crate::upstream::Versions;

/// The pause after a URL's first failure, if its floor is longer.
const FIRST_BACKOFF: Duration = Duration::from_secs(60);

/// A fetch that has failed, and what it was made under.
pub(super) struct FailedFetch {
    pub(super) cause: Refusal,
    pub(super) facts: SharedFailure,
    pub(super) requested_at: Instant,
    pub(super) floor: Duration,
    pub(super) versions: Versions,
}

/// The kinds of failure that the cache tells apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Failure {
    /// The origin cannot be asked, or cannot respond for now. A stale response may be served.
    Outage,
    /// The image is gone or forbidden, or no longer passes our checks. Nothing stored for it holds.
    Withdrawal,
    /// This request was refused, and another may not be.
    Other,
}

impl Failure {
    pub(crate) fn of(refusal: &Refusal) -> Self {
        use Refusal::*;
        match refusal {
            Redirect { cause, .. } => Self::of(cause),
            OriginStatus { status, .. } => match status.as_u16() {
                408 | 429 | 500..=599 => Self::Outage,
                401 | 403 | 404 | 410 | 451 => Self::Withdrawal,
                _ => Self::Other,
            },
            Overloaded | Evicted | Cancelled | OutOfDescriptors | Dns(_) | Connect(..)
            | Egress(_) | Certificate(_) | Tls(_) | Protocol(_) | Timeout | TransferTimeout => {
                Self::Outage
            }
            Rules(_) | Address(_) | OwnAddress(_) | BadPort(_) | EgressAsTarget | BadHost
            | BadScheme | Credentials | TooLarge(_) | NoType | BadType(_) => Self::Withdrawal,
            _ => Self::Other,
        }
    }
}

/// The pause that an origin has asked for.
pub(crate) fn asked_pause(refusal: &Refusal) -> Option<Duration> {
    match refusal {
        Refusal::OriginStatus {
            status,
            retry_after: Some(delay),
        } if matches!(status.as_u16(), 429 | 503) => retry_after::pause(*delay),
        _ => None,
    }
}

/// The pause that a floor sets after a failure: twice the `last` one, or else the first. There is none if
/// the request never left, since the origin has then learnt nothing.
pub(super) fn backoff(failed: &FailedFetch, last: Duration) -> Duration {
    if matches!(
        failed.cause,
        Refusal::Overloaded | Refusal::OutOfDescriptors
    ) {
        return Duration::ZERO;
    }
    last.saturating_mul(2).max(FIRST_BACKOFF).min(failed.floor)
}

/// Whether it was the rules that refused, so that a reload may end it.
pub(crate) fn is_by_rules(refusal: &Refusal) -> bool {
    match refusal {
        Refusal::Redirect { cause, .. } => is_by_rules(cause),
        _ => matches!(refusal, Refusal::Rules(_)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_429_or_a_503_earns_a_pause_and_of_a_minute_at_most() {
        for (status, asked, granted) in [
            (429, Some(2), Some(2)),
            (503, Some(86_400), Some(60)),
            (503, Some(0), None),
            (503, None, None),
            (500, Some(2), None),
            (404, Some(2), None),
        ] {
            let refusal = Refusal::OriginStatus {
                status: status.try_into().unwrap(),
                retry_after: asked.map(Duration::from_secs),
            };
            let seconds = asked_pause(&refusal).map(|time| time.as_secs());
            assert_eq!(seconds, granted, "{status}");
        }
    }
}
