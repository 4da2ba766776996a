//! What a failed fetch says about the responses that are stored for its URL.

use std::time::Duration;

use http::Method;
use http::header::RANGE;

use crate::headers::retry_after;
use crate::refusal::Refusal;
use crate::upstream::FetchRequest;

/// The pause after a URL's first failure under a floor.
const FIRST_BACKOFF: Duration = Duration::from_secs(10);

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
            Overloaded
            | Evicted
            | Cancelled
            | CacheFull
            | OutOfDescriptors
            | Dns(_)
            | Connect(..)
            | Egress(_)
            | Certificate(_)
            | Tls(_)
            | Protocol(_)
            | Timeout
            | TransferTimeout
            | HostPaused { .. } => Self::Outage,
            Rules(_) | Address(_) | OwnAddress(_) | BadPort(_) | EgressAsTarget | BadHost
            | BadScheme | Credentials | TooLarge | NoType | BadType(_) => Self::Withdrawal,
            _ => Self::Other,
        }
    }
}

/// Whether a plain GET might well succeed: a presigned URL forbids HEAD, and several ranges come under
/// a type of their own.
pub(crate) fn may_concern_only_the_request(request: FetchRequest, refusal: &Refusal) -> bool {
    match refusal {
        Refusal::OriginStatus { status, .. } => {
            request.method == Method::HEAD && matches!(status.as_u16(), 401 | 403)
        }
        Refusal::NoType | Refusal::BadType(_) => {
            request.method == Method::HEAD || request.headers.contains_key(RANGE)
        }
        _ => false,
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

/// The pause that a floor sets after a failure: twice the `last` one, or else the first. `None` if the
/// request never left, since the origin has then learnt nothing.
pub(crate) fn backoff(
    refusal: &Refusal,
    last: Option<Duration>,
    floor: Duration,
) -> Option<Duration> {
    let was_sent = !matches!(
        refusal,
        Refusal::Overloaded
            | Refusal::OutOfDescriptors
            | Refusal::HostPaused { is_first_hop: true }
    );
    was_sent.then(|| floor.min(last.map_or(FIRST_BACKOFF, |last| last.saturating_mul(2))))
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
