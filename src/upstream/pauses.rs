//! The hosts that respond with 429 to everything, and are left alone for a while.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;
use lru::LruCache;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::time::Instant;
use url::Url;

use super::fetched::Hop;
use crate::headers::retry_after;
use crate::net::host;
use crate::refusal::Refusal;

/// The number of different URLs whose 429s, with no success between, pause their host.
const URLS_TO_PAUSE: usize = 5;
/// The pause after a 429 whose `Retry-After` is missing or 0.
const DEFAULT_PAUSE: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The limit on hosts that are remembered. The one that was asked for least recently goes first.
const MAX_HOSTS: usize = 4096;

/// The hosts that have responded with 429 since their last success.
pub(super) struct HostPauses {
    /// By the hash of the host.
    hosts: Mutex<LruCache<u64, Rationed>>,
    /// False while the table is empty, so that a fetch need not take its lock.
    has_any: AtomicBool,
    hasher: RandomState,
    held_back: IntCounter,
}

/// One such host.
#[derive(Default)]
struct Rationed {
    /// The latest fetches that got a 429, each as the hashes of its own URL and of its first on this host.
    /// Both must be new, or a redirect with a token, or many to one place, would make five of one bad URL.
    urls: Vec<[u64; 2]>,
    pause: Option<Pause>,
}

/// A host's latest pause.
struct Pause {
    end: Instant,
    next_probe: Instant,
    /// Whether a URL that has had no 429 was held back since the last probe. It then has the first claim
    /// on the next, or one bad URL that is in demand would hide the host's recovery.
    has_better_probe: bool,
}

impl HostPauses {
    pub(super) fn new(held_back: IntCounter) -> Self {
        Self {
            hosts: LruCache::unbounded().into(),
            has_any: false.into(),
            hasher: RandomState::new(),
            held_back,
        }
    }

    /// Refuses a request to a paused host, unless it is time for a probe. The fetch began at `first`.
    pub(super) fn admit(&self, first: &Url, url: &Url, is_first_hop: bool) -> Result<(), Refusal> {
        if !self.has_any.load(Relaxed) {
            return Ok(());
        }
        let (host, mut hosts) = (self.hasher.hash_one(host::of(url)), self.hosts.lock());
        let admits =
            |it: &mut Rationed| it.admits([first, url].map(|url| self.hasher.hash_one(url)));
        if hosts.get_mut(&host).is_none_or(admits) {
            return Ok(());
        }
        self.held_back.inc();
        Err(Refusal::HostPaused { is_first_hop })
    }

    /// Counts a 429 toward a pause of its host, and ends the pause after a success. The fetch began
    /// at `first`, and came to this host at `url`.
    pub(super) fn note(&self, first: &Url, url: &Url, response: &Hop) {
        let host = || self.hasher.hash_one(host::of(url));
        if response.status.as_u16() < 400 && self.has_any.load(Relaxed) {
            let mut hosts = self.hosts.lock();
            hosts.pop(&host());
            self.has_any.store(!hosts.is_empty(), Relaxed);
        } else if response.status == StatusCode::TOO_MANY_REQUESTS {
            let asked = retry_after::delay(&response.headers).and_then(retry_after::pause);
            let mut hosts = self.hosts.lock();
            let rationed = hosts.get_or_insert_mut(host(), Rationed::default);
            let urls = [first, url].map(|url| self.hasher.hash_one(url));
            rationed.add(urls, asked.unwrap_or(DEFAULT_PAUSE));
            if hosts.len() > MAX_HOSTS {
                hosts.pop_lru();
            }
            self.has_any.store(true, Relaxed);
        }
    }
}

impl Rationed {
    fn admits(&mut self, urls: [u64; 2]) -> bool {
        let (now, is_new) = (Instant::now(), self.is_new(urls));
        let Some(pause) = self.pause.as_mut().filter(|it| now < it.end) else {
            return true;
        };
        let gives_way = pause.has_better_probe && !is_new;
        let is_probe = now >= pause.next_probe + PROBE_INTERVAL * u32::from(gives_way);
        if is_probe {
            pause.next_probe = now + PROBE_INTERVAL;
        }
        pause.has_better_probe = !is_probe && (pause.has_better_probe || is_new);
        is_probe
    }

    /// Counts a 429. A URL that has had one renews no pause, and the count ends with its pause.
    fn add(&mut self, urls: [u64; 2], length: Duration) {
        let now = Instant::now();
        if self.pause.as_ref().is_some_and(|it| now >= it.end) {
            *self = Self::default();
        }
        if !self.is_new(urls) {
            return;
        } else if self.urls.len() == URLS_TO_PAUSE {
            self.urls.remove(0);
        }
        self.urls.push(urls);
        if self.urls.len() == URLS_TO_PAUSE {
            let new = Pause {
                end: now,
                next_probe: now + PROBE_INTERVAL,
                has_better_probe: false,
            };
            self.pause.get_or_insert(new).end = now + length;
        }
    }

    fn is_new(&self, [first, own]: [u64; 2]) -> bool {
        self.urls.iter().all(|&[a, b]| a != first && b != own)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::headers::list::typed;

    fn respond(pauses: &HostPauses, url: &str, status: u16, lines: &str) {
        let response = Hop::of(status, typed(lines));
        let url = url.parse().unwrap();
        pauses.note(&url, &url, &response);
    }

    fn admits(pauses: &HostPauses, url: &str) -> bool {
        let url = url.parse().unwrap();
        pauses.admit(&url, &url, true).is_ok()
    }

    fn pauses() -> HostPauses {
        HostPauses::new(IntCounter::new("held_back", "Held back.").unwrap())
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_lasts_as_asked_within_bounds_with_a_probe_each_second() {
        for (lines, seconds) in [
            ("", 10),
            ("retry-after: 0", 10),
            ("retry-after: 3", 3),
            ("retry-after: 999", 60),
        ] {
            let pauses = pauses();
            (0..5).for_each(|n| respond(&pauses, &format!("http://a.test/{n}"), 429, lines));
            let mut admitted = 0;
            for _ in 0..seconds * 10 {
                admitted += usize::from(admits(&pauses, "https://A.test.:8443/new"));
                advance(Duration::from_millis(100)).await;
            }
            assert_eq!(admitted, seconds - 1, "{lines}");
            assert!((0..3).all(|_| admits(&pauses, "http://a.test/new")));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn it_takes_five_urls_of_one_host_with_no_success_between() {
        for (responses, is_paused) in [
            (
                "a.test/1 a.test/2 a.test/3 a.test/4 a.test/4 a.test/1",
                false,
            ),
            ("a.test/1 a.test/2 a.test/3 a.test/4 b.a.test/5", false),
            ("a.test/1 a.test/2 a.test/3 a.test/4 200 a.test/5", false),
            ("a.test/1 a.test/2 a.test/3 a.test/4 a.test/5 304", false),
            ("a.test/1 a.test/2 a.test/3 a.test/4 503 a.test/5", true),
        ] {
            let pauses = pauses();
            for word in responses.split(' ') {
                match word.parse() {
                    Ok(status) => respond(&pauses, "http://a.test/", status, ""),
                    Err(_) => respond(&pauses, &format!("http://{word}"), 429, ""),
                }
            }
            assert_eq!(!admits(&pauses, "http://a.test/"), is_paused, "{responses}");
            assert!(admits(&pauses, "http://b.a.test/"));
        }
    }

    fn paused() -> HostPauses {
        let pauses = pauses();
        (0..5).for_each(|n| respond(&pauses, &format!("http://a.test/{n}"), 429, ""));
        pauses
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_new_url_renews_a_pause_and_none_revives_it() {
        for (url, after, is_paused) in [("4", 9, false), ("new", 9, true), ("new", 10, false)] {
            let pauses = paused();
            advance(Duration::from_secs(after)).await;
            respond(&pauses, &format!("http://a.test/{url}"), 429, "");
            advance(Duration::from_secs(2)).await;
            let admitted = [(); 2].map(|()| admits(&pauses, "http://a.test/good"));
            assert_eq!(admitted, [true, !is_paused], "{url} {after}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_bad_url_in_demand_leaves_the_probe_to_another_that_is_asked_for() {
        for (good_at, wanted) in [
            (&[][..], [(10, "4"), (20, "4")]),
            (&[5, 15], [(15, "good"), (25, "4")]),
            (&[5], [(20, "4"), (30, "4")]),
        ] {
            let (pauses, mut probes) = (paused(), Vec::new());
            for tenth in 0..=30 {
                for name in ["4"]
                    .into_iter()
                    .chain(good_at.contains(&tenth).then_some("good"))
                {
                    probes.extend(
                        admits(&pauses, &format!("http://a.test/{name}")).then_some((tenth, name)),
                    );
                }
                advance(Duration::from_millis(100)).await;
            }
            assert_eq!(probes[..2], wanted);
        }
    }

    #[test]
    fn a_flood_of_hosts_stays_in_bounds() {
        let pauses = pauses();
        (0..2 * MAX_HOSTS).for_each(|n| respond(&pauses, &format!("http://h{n}.test"), 429, ""));
        assert_eq!(pauses.hosts.lock().len(), MAX_HOSTS);
    }
}
