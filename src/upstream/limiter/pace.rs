//! Whether a fetch is moving, or is held up by its origin or by its client.

use std::time::Duration;

use tokio::time::Instant;

/// How long a fetch has for its headers, and then for its first bytes, before it counts as stalled.
const GRACE: Duration = Duration::from_secs(1);
/// The time that each byte of the body earns. A fetch that is slower than this (just under 16 kB/s)
/// crawls.
const TIME_PER_BYTE: Duration = Duration::from_micros(64);
/// The limit on the time that an origin can have earned.
const MAX_ORIGIN_CREDIT: Duration = Duration::from_millis(1500);
/// The same for a client. One that reads steadily shows no progress until its kernel opens the window
/// again, which with default buffers takes about 128 KiB, and then until hyper wants another chunk.
const MAX_CLIENT_CREDIT: Duration = TIME_PER_BYTE.saturating_mul(200 << 10);
/// The time that a slow client takes for a byte, at least (125 kB/s).
const SLOW_CLIENT_BYTE_TIME: Duration = Duration::from_micros(8);

/// When a fetch counts as stalled, unless more bytes move.
pub(super) struct Pace {
    /// This clock stands still while the client is waited for.
    origin_stalls_at: Instant,
    client_stalls_at: Instant,
    /// Since when the client has been waited for. `None` while the origin is.
    handed_over_at: Option<Instant>,
    /// The bytes that the client has taken, and how long it was waited for.
    taken: usize,
    client_time: Duration,
}

impl Pace {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            origin_stalls_at: now + GRACE,
            client_stalls_at: now + GRACE,
            handed_over_at: None,
            taken: 0,
            client_time: Duration::ZERO,
        }
    }

    pub(super) fn stalls_at(&self) -> Instant {
        match self.handed_over_at {
            Some(_) => self.client_stalls_at,
            None => self.origin_stalls_at,
        }
    }

    pub(super) fn wait_for_origin(&mut self, now: Instant) {
        if let Some(since) = self.handed_over_at.take() {
            self.origin_stalls_at += now - since;
            self.client_time += now - since;
        }
    }

    /// The receive buffer that is enough for the client, if it is slow. One that has taken much may be a
    /// player that has paused, and keeps more.
    pub(super) fn enough_buffer(&self) -> Option<usize> {
        let bytes = u32::try_from(self.taken).unwrap_or(u32::MAX);
        let is_slow = self.client_time > GRACE.max(SLOW_CLIENT_BYTE_TIME * bytes);
        is_slow.then_some(self.taken / 8)
    }

    /// Notes that bytes of the origin's are on their way to the client.
    pub(super) fn hand_over(&mut self, bytes: usize, now: Instant) {
        self.wait_for_origin(now);
        self.handed_over_at = Some(now);
        self.taken = self.taken.saturating_add(bytes);
        let earned = TIME_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        for (stalls_at, max_credit) in [
            (&mut self.origin_stalls_at, MAX_ORIGIN_CREDIT),
            (&mut self.client_stalls_at, MAX_CLIENT_CREDIT),
        ] {
            // A fetch that has been stalled for long need only make up for its last second.
            let since = (*stalls_at).max(now.checked_sub(GRACE).unwrap_or(now));
            *stalls_at = (since + earned).min(now + max_credit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tenths of a second at which a fetch is stalled, if it moves these bytes in each. Between
    /// them it waits for its origin, or else for its client.
    fn stalled_tenths(waits_for_origin: bool, bytes: impl Fn(u32) -> usize) -> Vec<u32> {
        let began = Instant::now();
        let mut pace = Pace::new(began);
        Vec::from_iter((1..=1000).filter(|&tenth| {
            let now = began + Duration::from_millis(100) * tenth;
            if bytes(tenth) > 0 {
                pace.hand_over(bytes(tenth), now);
            }
            if waits_for_origin {
                pace.wait_for_origin(now);
            }
            pace.stalls_at() <= now
        }))
    }

    /// So many bytes at once, at a mean rate in kB/s.
    fn bursts(size: u32, rate: u32) -> impl Fn(u32) -> usize {
        move |tenth| ((tenth - 1) % (size / rate / 100) == 0) as usize * size as usize
    }

    #[test]
    fn a_trickle_counts_as_stalled_and_steady_or_bursty_progress_does_not() {
        for waits_for_origin in [true, false] {
            let stalled = |bytes: &dyn Fn(u32) -> usize| stalled_tenths(waits_for_origin, bytes);
            assert_eq!(stalled(&|_| 1), Vec::from_iter(11..=1000));
            assert_eq!(stalled(&|_| 1600), [0; 0]);
            assert_eq!(stalled(&bursts(64_000, 64)), [0; 0]);
        }
    }

    #[test]
    fn a_fast_start_earns_little_and_a_recovery_is_seen_at_once() {
        let twice = |tenth| usize::from([1, 990].contains(&tenth)) << 30;
        assert_eq!(stalled_tenths(true, twice), Vec::from_iter(16..990));
        assert_eq!(stalled_tenths(false, twice), Vec::from_iter(133..990));
    }

    #[test]
    fn a_client_at_16_kb_a_second_may_take_them_in_bursts_and_one_at_12_may_not() {
        assert_eq!(stalled_tenths(false, bursts(192_000, 16)), [0; 0]);
        assert_ne!(stalled_tenths(false, bursts(192_000, 12)), [0; 0]);
    }

    #[test]
    fn a_client_is_slow_by_its_own_time_alone() {
        for (bytes, waits_for_origin, enough) in [
            (3000, false, Some(7500)),
            (3000, true, None),
            (13_000, false, None),
        ] {
            let began = Instant::now();
            let mut pace = Pace::new(began);
            for tenth in 0..20 {
                let now = began + Duration::from_millis(100) * tenth;
                pace.hand_over(bytes, now);
                if waits_for_origin {
                    pace.wait_for_origin(now);
                }
            }
            assert_eq!(pace.enough_buffer(), enough);
        }
    }

    #[test]
    fn an_origin_is_not_blamed_for_the_time_that_its_client_took() {
        let began = Instant::now();
        let (mut pace, later) = (Pace::new(began), began + Duration::from_secs(9));
        pace.hand_over(1 << 20, began);
        pace.wait_for_origin(later);
        assert_eq!(pace.stalls_at(), later + MAX_ORIGIN_CREDIT);
    }
}
