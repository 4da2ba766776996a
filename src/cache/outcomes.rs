//! Fetches that stored nothing: what a failure says about the entry of its URL, and what the cache
//! remembers of them for a while, so that it knows when to ask again.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::RandomState;
use lru::LruCache;
use tokio::time::Instant;

use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use crate::telemetry::SharedFailure;
use crate::upstream::Versions;

/// How long a URL's requests do not wait for one another, after a response that could not be shared.
const UNSHARED_LIFETIME: Duration = Duration::from_mins(1);
/// The pause after a URL's first failure, if its floor is longer.
const FIRST_BACKOFF: Duration = Duration::from_mins(1);
/// The limit on the pause that an origin can ask for.
const MAX_ASKED_PAUSE: Duration = Duration::from_mins(1);
/// The bytes that one outcome takes, and those that a pause adds beyond the text of its cause.
const OUTCOME_COST: usize = 128;
const PAUSE_COST: usize = size_of::<Pause>() + size_of::<Refusal>() + 64;
/// The part of the cache's size that is set aside for outcomes, as a divisor, and the limit on that.
const OUTCOMES_SHARE: usize = 20;
const MAX_SIZE: usize = 35 << 20;
/// The limit on a redirect's URL in a remembered cause. With long ones, an origin could flush the rest.
const MAX_URL_LENGTH: usize = 200;

/// Recent outcomes, of which the least recently used goes first. They are kept out of the store, so
/// that they evict no image.
pub(super) struct Outcomes {
    /// By the hash of an [`Outcome`].
    by_hash: LruCache<u64, Remembered>,
    hasher: RandomState,
    charge: Charge,
    pub(super) size: usize,
}

/// What has happened to a URL.
#[derive(Clone, Copy, Hash)]
enum Outcome<'a> {
    /// Its last response could not be shared.
    Unshared(&'a str),
    /// It is not to be fetched: its origin has asked for that, or has failed under a floor.
    Pause(&'a str),
}

/// What is kept of an [`Outcome`]. It stays after its expiry, so that a repeat is known as one.
struct Remembered {
    expiry: Instant,
    cost: usize,
    pause: Option<Box<Pause>>,
}

/// The failure that began a pause, and the length that the floor gave that.
struct Pause {
    failed: FailedFetch,
    backoff: Duration,
}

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
pub(super) enum Failure {
    /// The origin cannot be asked, or cannot respond for now. A stale response may be served.
    Outage,
    /// The image is gone or forbidden, or no longer passes our checks. Nothing stored for it holds.
    Withdrawal,
    /// This request was refused, and another may not be.
    Other,
}

impl Outcomes {
    pub(super) fn for_cache(size: usize, memory: &Memory) -> Self {
        Self {
            by_hash: LruCache::unbounded(),
            hasher: RandomState::default(),
            charge: memory.charge(Use::Outcomes, 0),
            size: MAX_SIZE.min(size / OUTCOMES_SHARE),
        }
    }

    pub(super) fn set_unshared(&mut self, url: &str, is_unshared: bool) {
        if is_unshared {
            let expiry = Instant::now() + UNSHARED_LIFETIME;
            self.put(Outcome::Unshared(url), expiry, None);
        } else {
            self.forget(Outcome::Unshared(url));
        }
    }

    pub(super) fn is_unshared(&mut self, url: &str) -> bool {
        self.get(Outcome::Unshared(url)).is_some()
    }

    /// Pauses a URL after a failure, if its origin or the floor calls for that. The floor's pause counts
    /// from the request.
    pub(super) fn pause(&mut self, url: &str, mut failed: FailedFetch) {
        let last = self.by_hash.peek(&self.hash(Outcome::Pause(url)));
        let last_pause = last.and_then(|last| last.pause.as_ref());
        let backoff = failed.backoff(last_pause.map_or(Duration::ZERO, |pause| pause.backoff));
        let asked = asked_pause(&failed.cause).unwrap_or_default();
        if backoff.is_zero() && asked.is_zero() {
            return;
        }
        if let Refusal::Redirect { to, .. } = &mut failed.cause {
            *to = to.chars().take(MAX_URL_LENGTH).collect();
        }
        let expiry = (failed.requested_at + backoff).max(Instant::now() + asked);
        let pause = Pause { failed, backoff };
        self.put(Outcome::Pause(url), expiry, Some(pause.into()));
    }

    /// Ends a URL's pause, and lets its next failure count as a first one.
    pub(super) fn end_pause(&mut self, url: &str) {
        self.forget(Outcome::Pause(url));
    }

    /// The failure that requests for a URL get while it is paused, unless a reload may have mended it.
    pub(super) fn paused_by(
        &mut self,
        url: &str,
        now: Versions,
    ) -> Option<(Refusal, SharedFailure)> {
        let failed = &self.get(Outcome::Pause(url))?.pause.as_ref()?.failed;
        if failed.may_be_mended(now) {
            return None;
        }
        Some((failed.cause.clone(), failed.facts.clone()))
    }

    fn hash(&self, outcome: Outcome) -> u64 {
        self.hasher.hash_one(outcome)
    }

    fn forget(&mut self, outcome: Outcome) {
        if let Some(forgotten) = self.by_hash.pop(&self.hash(outcome)) {
            self.charge.resize(self.charge.bytes() - forgotten.cost);
        }
    }

    fn get(&mut self, outcome: Outcome) -> Option<&Remembered> {
        let remembered = self.by_hash.get(&self.hash(outcome));
        remembered.filter(|remembered| Instant::now() < remembered.expiry)
    }

    fn put(&mut self, outcome: Outcome, expiry: Instant, pause: Option<Box<Pause>>) {
        let mut cost = OUTCOME_COST;
        if let Some(Pause { failed, .. }) = pause.as_deref() {
            cost += PAUSE_COST + failed.cause.to_string().len() + failed.facts.cost();
        }
        self.forget(outcome);
        let mut bytes = self.charge.bytes() + cost;
        while bytes > self.size
            && let Some((_, oldest)) = self.by_hash.pop_lru()
        {
            bytes -= oldest.cost;
        }
        self.charge.resize(bytes);
        let remembered = Remembered {
            expiry,
            cost,
            pause,
        };
        self.by_hash.put(self.hash(outcome), remembered);
    }
}

impl FailedFetch {
    /// The pause that its floor sets: twice the `last` one, or else the first. There is none if the request
    /// never left, since the origin has then learnt nothing.
    fn backoff(&self, last: Duration) -> Duration {
        if matches!(self.cause, Refusal::Overloaded | Refusal::OutOfDescriptors) {
            return Duration::ZERO;
        }
        last.saturating_mul(2).max(FIRST_BACKOFF).min(self.floor)
    }

    /// Whether a reload since may have ended its cause.
    fn may_be_mended(&self, now: Versions) -> bool {
        let by_rules = is_by_rules(&self.cause) && self.versions.rules != now.rules;
        let by_sites = asked_pause(&self.cause).is_none() && self.versions.sites != now.sites;
        by_rules || by_sites
    }
}

impl Failure {
    pub(super) fn of(refusal: &Refusal) -> Self {
        match refusal {
            Refusal::Redirect { cause, .. } => Self::of(cause),
            Refusal::OriginStatus { status, .. } => match status.as_u16() {
                408 | 429 | 500..=599 => Self::Outage,
                401 | 403 | 404 | 410 | 451 => Self::Withdrawal,
                _ => Self::Other,
            },
            Refusal::Overloaded
            | Refusal::Evicted
            | Refusal::Cancelled
            | Refusal::OutOfDescriptors
            | Refusal::Dns(_)
            | Refusal::Connect(..)
            | Refusal::Egress(_)
            | Refusal::Certificate(_)
            | Refusal::Tls(_)
            | Refusal::Protocol(_)
            | Refusal::Timeout
            | Refusal::TransferTimeout => Self::Outage,
            Refusal::Rules(_)
            | Refusal::Address(_)
            | Refusal::OwnAddress(_)
            | Refusal::BadPort(_)
            | Refusal::EgressAsTarget
            | Refusal::BadHost
            | Refusal::BadScheme
            | Refusal::Credentials
            | Refusal::TooLarge(_)
            | Refusal::NoType
            | Refusal::BadType(_) => Self::Withdrawal,
            _ => Self::Other,
        }
    }
}

/// The pause that an origin has asked for. A delay of 0 names none.
fn asked_pause(refusal: &Refusal) -> Option<Duration> {
    match refusal {
        Refusal::OriginStatus {
            status,
            retry_after: Some(delay),
        } if matches!(status.as_u16(), 429 | 503) && !delay.is_zero() => {
            Some(MAX_ASKED_PAUSE.min(*delay))
        }
        _ => None,
    }
}

fn is_by_rules(refusal: &Refusal) -> bool {
    match refusal {
        Refusal::Redirect { cause, .. } => is_by_rules(cause),
        _ => matches!(refusal, Refusal::Rules(_)),
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    fn failed(cause: &Refusal, floor: u64) -> FailedFetch {
        FailedFetch {
            cause: cause.clone(),
            facts: SharedFailure::default(),
            requested_at: Instant::now(),
            floor: Duration::from_secs(floor),
            versions: Versions::default(),
        }
    }

    /// Fails two seconds after a request, and gives the seconds from that until the pause has ended.
    async fn paused_for(outcomes: &mut Outcomes, cause: &Refusal, floor: u64) -> u64 {
        let failed = failed(cause, floor);
        let began = failed.requested_at;
        advance(Duration::from_secs(2)).await;
        outcomes.pause("url", failed);
        while let Some((remembered, _)) = outcomes.paused_by("url", Versions::default()) {
            assert_eq!(remembered, *cause);
            advance(Duration::from_secs(1)).await;
        }
        began.elapsed().as_secs()
    }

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

    #[tokio::test(start_paused = true)]
    async fn a_pause_doubles_from_a_minute_up_to_the_floor_whatever_the_failure() {
        let mut outcomes = Outcomes::for_cache(1 << 20, &Memory::default());
        let rationed = Refusal::OriginStatus {
            status: http::StatusCode::TOO_MANY_REQUESTS,
            retry_after: Some(Duration::from_secs(30)),
        };
        for (cause, seconds) in [
            (&Refusal::Timeout, 60),
            (&rationed, 120),
            (&Refusal::Overloaded, 2),
            (&Refusal::Evicted, 240),
            (&Refusal::NoType, 300),
            (&Refusal::NoType, 300),
        ] {
            assert_eq!(paused_for(&mut outcomes, cause, 300).await, seconds);
        }
        for (cause, floor, seconds) in [
            (&Refusal::Timeout, 300, 60),
            (&Refusal::Timeout, 5, 5),
            (&Refusal::Timeout, 0, 2),
            (&rationed, 0, 32),
        ] {
            outcomes.end_pause("url");
            assert_eq!(paused_for(&mut outcomes, cause, floor).await, seconds);
        }
    }

    #[test]
    fn a_flood_of_failures_stays_in_bounds_and_spares_a_url_that_is_asked_for() {
        let mut outcomes = Outcomes::for_cache(1 << 20, &Memory::default());
        let long = Refusal::Redirect {
            to: "x".repeat(8000),
            cause: Refusal::Timeout.into(),
        };
        outcomes.pause("pixel", failed(&long, 100));
        for name in 0..10_000 {
            outcomes.pause(&name.to_string(), failed(&long, 100));
            assert!(name % 50 > 0 || outcomes.paused_by("pixel", Versions::default()).is_some());
        }
        assert!(
            outcomes.by_hash.len() * (OUTCOME_COST + PAUSE_COST + MAX_URL_LENGTH) <= outcomes.size
        );
    }
}
