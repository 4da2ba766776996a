//! How long a name that an egress proxy will resolve is waited for.
//!
//! In a closed network, the name servers respond at once for names inside, and may never for the
//! rest. Whether that is so is learnt from a name that no poster controls. Otherwise a few silent
//! names of theirs would end the wait for all others.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

/// A name outside every network, which IANA holds.
pub(super) const PROBE_NAME: &str = "example.com";
/// How long a probe waits. Its query is sent twice in that time.
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);
/// The least time between two probes. It is also how long a name that got no response is remembered.
pub(super) const PROBE_INTERVAL: Duration = Duration::from_secs(10);
/// The wait for each query. Where names outside get no response, it is all.
const MIN_WAIT: Duration = Duration::from_millis(100);
/// The wait elsewhere, for all queries of one look-up.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// A probe that fails sooner has met no silence, since resolv.conf allows no shorter timeout.
pub(super) const MIN_SILENCE: Duration = Duration::from_secs(1);

/// Whether the name servers are silent about names outside, by the latest probe.
#[derive(Default)]
pub(super) struct Silence {
    is_silent: watch::Sender<bool>,
    probed_at: Mutex<Option<Instant>>,
}

impl Silence {
    /// Ends when a query of a look-up has been waited for long enough.
    pub(super) async fn end_of_wait(&self, look_up_began: Instant) {
        sleep(MIN_WAIT).await;
        let mut state = self.is_silent.subscribe();
        let silence = state.wait_for(|&is_silent| is_silent);
        let _ = timeout_at(look_up_began + MAX_WAIT, silence).await;
    }

    /// True if a probe is due. The caller must then make it.
    pub(super) fn claim_probe(&self) -> bool {
        let mut probed_at = self.probed_at.lock();
        if probed_at.is_some_and(|time| time.elapsed() < PROBE_INTERVAL) {
            return false;
        }
        *probed_at = Some(Instant::now());
        true
    }

    pub(super) fn set(&self, is_silent: bool) {
        self.is_silent.send_replace(is_silent);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn wait(silence: &Silence) -> Duration {
        let start = Instant::now();
        silence.end_of_wait(start).await;
        start.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn the_wait_is_short_from_the_moment_that_a_probe_fails_until_one_succeeds() {
        let silence = Silence::default();
        let probe = async {
            sleep(PROBE_TIMEOUT).await;
            silence.set(true);
        };
        assert_eq!(tokio::join!(wait(&silence), probe).0, PROBE_TIMEOUT);
        assert_eq!(wait(&silence).await, MIN_WAIT);
        silence.set(false);
        assert_eq!(wait(&silence).await, MAX_WAIT);
    }

    #[tokio::test(start_paused = true)]
    async fn the_queries_of_one_look_up_share_the_long_wait() {
        let start = Instant::now();
        for _ in 0..3 {
            Silence::default().end_of_wait(start).await;
        }
        assert_eq!(start.elapsed(), MAX_WAIT + 2 * MIN_WAIT);
    }
}
