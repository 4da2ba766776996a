//! What the cache remembers for a while about fetches that stored nothing.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;

use crate::cache::failure;
use crate::refusal::Refusal;
use crate::telemetry::SharedFailure;
use crate::upstream::Versions;

/// How long a key is not collapsed after a response that could not be shared.
const HIT_FOR_PASS_LIFETIME: Duration = Duration::from_secs(60);
/// How long such a key is collapsed all the same, after an outage.
const OUTAGE_LIFETIME: Duration = Duration::from_secs(10);
/// The bytes that one outcome takes, and those that a pause adds beyond the text of its cause.
const OUTCOME_COST: usize = 128;
const PAUSE_COST: usize = size_of::<Pause>() + size_of::<Refusal>() + 64;
/// The part of the cache's size that is set aside for outcomes, as a divisor.
const OUTCOMES_SHARE: usize = 100;
/// The same with a floor, under which every failure is an outcome.
const FLOORED_OUTCOMES_SHARE: usize = 20;
/// A larger cache sets no more aside than one of this size.
const MAX_SHARED_SIZE: usize = 700 << 20;
/// The limit on a redirect's URL in a remembered cause. With long ones, an origin could flush the rest.
const MAX_URL_LENGTH: usize = 200;

/// Recent outcomes, of which the least recently used goes first. They are kept out of the store, so
/// that they evict no image.
pub(super) struct Outcomes {
    /// By the hash of an [`Outcome`].
    by_hash: LruCache<u64, Remembered>,
    hasher: RandomState,
    bytes: usize,
    pub(super) size: usize,
}

/// What has happened to a key or a URL.
#[derive(Clone, Copy, Hash)]
pub(super) enum Outcome<'a> {
    /// The key's last response could not be shared.
    HitForPass(&'a [u8]),
    /// The key's stale entry has been served in place of a failure.
    Outage(&'a [u8]),
    /// The URL is not to be fetched: its origin has asked for that, or has failed under a floor.
    Pause(&'a [u8]),
}

/// What is kept of an [`Outcome`]. It stays after its expiry, so that a repeat is known as one.
struct Remembered {
    expiry: Instant,
    cost: usize,
    pause: Option<Box<Pause>>,
}

/// The failure that began a pause.
struct Pause {
    cause: Refusal,
    /// Its length by the floor.
    backoff: Option<Duration>,
    versions: Versions,
    facts: SharedFailure,
}

impl Outcomes {
    pub(super) fn for_cache(size: usize) -> Self {
        Self {
            by_hash: LruCache::unbounded(),
            hasher: RandomState::new(),
            bytes: 0,
            size: size.min(MAX_SHARED_SIZE) / OUTCOMES_SHARE,
        }
    }

    pub(super) fn grow_for_floor(&mut self, cache_size: usize) {
        self.size = cache_size.min(MAX_SHARED_SIZE) / FLOORED_OUTCOMES_SHARE;
    }

    pub(super) fn set_shareable(&mut self, key: &[u8], is_shareable: bool) {
        match is_shareable {
            true => self.forget(Outcome::HitForPass(key)),
            false => self.put(Outcome::HitForPass(key), HIT_FOR_PASS_LIFETIME, None),
        }
    }

    pub(super) fn note_outage(&mut self, key: &[u8]) {
        self.put(Outcome::Outage(key), OUTAGE_LIFETIME, None);
    }

    /// Pauses a URL after a failure, if its origin or the floor calls for that.
    pub(super) fn pause(
        &mut self,
        url: &[u8],
        cause: &Refusal,
        floor: Option<Duration>,
        facts: &SharedFailure,
        versions: Versions,
    ) {
        let last = self
            .by_hash
            .peek(&self.hasher.hash_one(Outcome::Pause(url)));
        let last_backoff = last.and_then(|last| last.pause.as_ref()?.backoff);
        // Fetches that overlap fail as one.
        let running = last_backoff.filter(|_| last.is_some_and(|it| Instant::now() < it.expiry));
        let backoff = floor.and_then(|floor| failure::backoff(cause, last_backoff, floor));
        let backoff = backoff.map(|next| running.unwrap_or(next));
        let Some(time) = backoff.max(failure::asked_pause(cause)) else {
            return;
        };
        let mut cause = cause.clone();
        if let Refusal::Redirect { to, .. } = &mut cause {
            *to = to.chars().take(MAX_URL_LENGTH).collect();
        }
        let pause = Pause {
            versions,
            facts: facts.clone(),
            cause,
            backoff,
        };
        self.put(Outcome::Pause(url), time, Some(pause.into()));
    }

    /// The failure that requests for a URL get while it is paused, unless a reload may have mended it.
    pub(super) fn paused_by(
        &mut self,
        url: &[u8],
        versions: Versions,
    ) -> Option<(Refusal, SharedFailure)> {
        let pause = self.get(Outcome::Pause(url))?.pause.as_ref()?;
        let may_be_mended = failure::is_by_rules(&pause.cause)
            && pause.versions.rules != versions.rules
            || failure::asked_pause(&pause.cause).is_none()
                && pause.versions.sites != versions.sites;
        (!may_be_mended).then(|| (pause.cause.clone(), pause.facts.clone()))
    }

    pub(super) fn holds(&mut self, outcome: Outcome) -> bool {
        self.get(outcome).is_some()
    }

    pub(super) fn forget(&mut self, outcome: Outcome) {
        let forgotten = self.by_hash.pop(&self.hasher.hash_one(outcome));
        self.bytes -= forgotten.map_or(0, |it| it.cost);
    }

    fn get(&mut self, outcome: Outcome) -> Option<&Remembered> {
        let remembered = self.by_hash.get(&self.hasher.hash_one(outcome));
        remembered.filter(|it| Instant::now() < it.expiry)
    }

    fn put(&mut self, outcome: Outcome, time: Duration, pause: Option<Box<Pause>>) {
        let pause_cost = pause
            .as_ref()
            .map(|it| PAUSE_COST + it.cause.to_string().len() + it.facts.cost());
        let (cost, expiry) = (
            OUTCOME_COST + pause_cost.unwrap_or(0),
            Instant::now() + time,
        );
        self.forget(outcome);
        self.bytes += cost;
        while self.bytes > self.size
            && let Some((_, oldest)) = self.by_hash.pop_lru()
        {
            self.bytes -= oldest.cost;
        }
        self.by_hash.put(
            self.hasher.hash_one(outcome),
            Remembered {
                expiry,
                cost,
                pause,
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const FLOOR: Option<Duration> = Some(Duration::from_secs(100));

    /// Fails twice at once, and gives the seconds until the pause has ended.
    async fn paused_for(outcomes: &mut Outcomes, cause: &Refusal, floor: Option<Duration>) -> u64 {
        let began = Instant::now();
        (0..2).for_each(|_| {
            outcomes.pause(
                b"url",
                cause,
                floor,
                &SharedFailure::default(),
                Versions::default(),
            )
        });
        while let Some((remembered, _)) = outcomes.paused_by(b"url", Versions::default()) {
            assert_eq!(remembered, *cause);
            advance(Duration::from_secs(1)).await;
        }
        began.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_doubles_up_to_the_floor_whatever_the_failure() {
        let mut outcomes = Outcomes::for_cache(1 << 20);
        outcomes.grow_for_floor(1 << 20);
        let rationed = Refusal::OriginStatus {
            status: http::StatusCode::TOO_MANY_REQUESTS,
            retry_after: Some(Duration::from_secs(30)),
        };
        for (cause, seconds) in [
            (&Refusal::Timeout, 10),
            (&rationed, 30),
            (&rationed, 40),
            (&Refusal::Overloaded, 0),
            (&Refusal::Evicted, 80),
            (&Refusal::NoType, 100),
            (&Refusal::NoType, 100),
        ] {
            assert_eq!(
                paused_for(&mut outcomes, cause, FLOOR).await,
                seconds,
                "{cause}"
            );
        }
        for (floor, seconds) in [(FLOOR, 10), (Some(Duration::from_secs(2)), 2), (None, 0)] {
            outcomes.forget(Outcome::Pause(b"url"));
            assert_eq!(
                paused_for(&mut outcomes, &Refusal::Timeout, floor).await,
                seconds
            );
        }
    }

    #[test]
    fn a_flood_of_failures_stays_in_bounds_and_spares_a_url_that_is_asked_for() {
        let mut outcomes = Outcomes::for_cache(1 << 20);
        outcomes.grow_for_floor(1 << 20);
        let long = Refusal::Redirect {
            to: "x".repeat(8000),
            cause: Refusal::Timeout.into(),
        };
        outcomes.pause(
            b"pixel",
            &long,
            FLOOR,
            &SharedFailure::default(),
            Versions::default(),
        );
        for name in 0..10_000_u32 {
            outcomes.pause(
                &name.to_le_bytes(),
                &long,
                FLOOR,
                &SharedFailure::default(),
                Versions::default(),
            );
            assert!(name % 50 > 0 || outcomes.paused_by(b"pixel", Versions::default()).is_some());
        }
        assert!(
            outcomes.by_hash.len() * (OUTCOME_COST + PAUSE_COST + MAX_URL_LENGTH) <= outcomes.size
        );
    }
}
