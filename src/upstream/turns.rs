//! How many requests one host gets at once: any number, until it says that they are too many.
//!
//! A 429 or a 503 while more than a browser's six are with a host takes a quarter off that number, and
//! earns one retry. Each later success adds one. A host is forgotten when it has no request.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::RandomState;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use url::Url;

use crate::net::host;
use crate::util::Deadline;

/// The number of requests that a browser has with one host, which any host must bear.
const MIN_WIDTH: usize = 6;
/// The limit on a first attempt's wait where there is no timeout.
const MAX_WAIT: Duration = Duration::from_secs(5);

/// The hosts that have requests of ours, by the hash of their name.
#[derive(Default)]
pub(super) struct Turns {
    hosts: Arc<Mutex<Hosts>>,
    hasher: RandomState,
}

/// The table behind [`Turns`].
type Hosts = HashMap<u64, Host, RandomState>;

/// One host's requests.
struct Host {
    running: usize,
    width: usize,
    /// How often it has been narrowed.
    narrowings: u64,
    line: BTreeMap<Place, oneshot::Sender<()>>,
    tickets: u64,
}

/// Where a request stands in line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    attempt: Attempt,
    ticket: u64,
}

/// Which attempt a request is. Retries go first, while the host is at its narrowest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Attempt {
    Retry,
    First,
}

/// One request's place in line and then its turn, given up when it is dropped.
pub(super) struct Turn {
    hosts: Arc<Mutex<Hosts>>,
    key: u64,
    place: Place,
    /// Its host's `running` and `narrowings` when it began.
    running: usize,
    narrowings: u64,
    has_succeeded: bool,
    pub(super) has_waited: bool,
}

impl Turns {
    /// Waits for a turn at a URL's host. After half the time that is left it goes out of turn, so that
    /// no URL fails for what others did.
    pub(super) async fn take(&self, url: &Url, deadline: Deadline) -> Turn {
        let key = self.hasher.hash_one(host::of(url));
        let (mut turn, call) = Turn::line_up(&self.hosts, key, Attempt::First);
        if let Some(call) = call {
            let limit = match deadline.end() {
                Some(end) => (end - Instant::now()) / 2,
                None => MAX_WAIT,
            };
            let _ = Box::pin(timeout(limit, call)).await;
            turn.begin();
        }
        turn
    }
}

impl Turn {
    /// Learns from the response's status. True if the request is to be sent [`again`](Self::again).
    pub(super) fn calls_for_retry(&mut self, status: StatusCode) -> bool {
        self.has_succeeded = status.as_u16() < 400;
        if !matches!(status.as_u16(), 429 | 503) {
            return false;
        }
        let mut hosts = self.hosts.lock();
        let Some(host) = hosts.get_mut(&self.key) else {
            return false;
        };
        if host.running > MIN_WIDTH {
            host.width = host.width.min(host.running * 3 / 4).max(MIN_WIDTH);
            host.narrowings += 1;
        }
        let was_crowded = self.running > MIN_WIDTH || host.narrowings > self.narrowings;
        was_crowded && self.place.attempt == Attempt::First
    }

    /// Ends this turn, and waits for one more. Its caller bounds the wait.
    pub(super) async fn again(self) -> Self {
        let (mut turn, call) = Self::line_up(&self.hosts, self.key, Attempt::Retry);
        drop(self);
        if let Some(call) = call {
            let _ = call.await;
            turn.begin();
        }
        turn
    }

    /// A turn that has begun, or else a place in line and the channel on which it is called.
    fn line_up(
        hosts: &Arc<Mutex<Hosts>>,
        key: u64,
        attempt: Attempt,
    ) -> (Self, Option<oneshot::Receiver<()>>) {
        let mut table = hosts.lock();
        let host = table.entry(key).or_insert_with(|| Host {
            running: 0,
            width: usize::MAX,
            narrowings: 0,
            line: BTreeMap::new(),
            tickets: 0,
        });
        host.tickets += 1;
        let ticket = host.tickets;
        let place = Place { attempt, ticket };
        let mut call = None;
        if host.running < host.width {
            host.running += 1;
        } else {
            let (sender, receiver) = oneshot::channel();
            host.line.insert(place, sender);
            call = Some(receiver);
        }
        let turn = Self {
            hosts: Arc::clone(hosts),
            key,
            place,
            running: host.running,
            narrowings: host.narrowings,
            has_succeeded: false,
            has_waited: call.is_some(),
        };
        (turn, call)
    }

    /// Leaves the line, whether it was called or not.
    fn begin(&mut self) {
        if let Some(host) = self.hosts.lock().get_mut(&self.key) {
            if host.line.remove(&self.place).is_some() {
                host.running += 1;
            }
            self.running = host.running;
            self.narrowings = host.narrowings;
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut hosts = self.hosts.lock();
        let Some(host) = hosts.get_mut(&self.key) else {
            return;
        };
        if host.line.remove(&self.place).is_none() {
            host.running -= 1;
        }
        // Widening while retries wait would spend their last attempt on finding the limit again.
        let is_since_narrowing = self.narrowings == host.narrowings;
        if self.has_succeeded && self.place.attempt == Attempt::First && is_since_narrowing {
            host.width = host.width.saturating_add(1);
        }
        while host.running < host.width
            && let Some((_, call)) = host.line.pop_first()
        {
            host.running += 1;
            let _ = call.send(());
        }
        if host.running == 0 {
            hosts.remove(&self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use tokio::task::JoinSet;
    use tokio::time::sleep;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(10);

    /// A host that says 503 beyond so many requests at once.
    struct Origin {
        turns: Turns,
        limit: usize,
        running: AtomicUsize,
    }

    impl Origin {
        fn new(limit: usize) -> Arc<Self> {
            Arc::new(Self {
                turns: Turns::default(),
                limit,
                running: 0.into(),
            })
        }

        /// The attempts that it took, unless it failed. A bad URL always gets 429.
        async fn fetch(self: Arc<Self>, is_bad: bool, takes: Duration) -> Option<usize> {
            let url = "http://a.test/".parse().unwrap();
            let mut turn = self.turns.take(&url, Deadline::after(Some(TIMEOUT))).await;
            for attempts in 1.. {
                let status = if is_bad {
                    StatusCode::TOO_MANY_REQUESTS
                } else if self.running.load(SeqCst) == self.limit {
                    StatusCode::SERVICE_UNAVAILABLE
                } else {
                    self.running.fetch_add(1, SeqCst);
                    sleep(takes).await;
                    self.running.fetch_sub(1, SeqCst);
                    StatusCode::OK
                };
                sleep(Duration::from_millis(10)).await;
                if !turn.calls_for_retry(status) {
                    return status.is_success().then_some(attempts);
                }
                assert_eq!(attempts, 1);
                turn = turn.again().await;
            }
            None
        }

        /// Starts a fetch of 200 ms for each item, so many milliseconds apart. Gives the outcomes of
        /// the healthy ones, and the longest time that one took.
        async fn load(self: &Arc<Self>, bad: &[bool], gap: u64) -> (Vec<Option<usize>>, Duration) {
            let mut fetches = JoinSet::new();
            for &is_bad in bad {
                let fetch = Arc::clone(self).fetch(is_bad, Duration::from_millis(200));
                let began = Instant::now();
                fetches.spawn(async move { (is_bad, fetch.await, began.elapsed()) });
                if gap > 0 {
                    sleep(Duration::from_millis(gap)).await;
                }
            }
            let mut all = fetches.join_all().await;
            all.retain(|fetch| !fetch.0);
            assert!(self.turns.hosts.lock().is_empty());
            let longest = all.iter().map(|fetch| fetch.2).max().unwrap();
            (all.iter().map(|fetch| fetch.1).collect(), longest)
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_gallery_is_served_whole_by_a_host_that_bears_six_or_more() {
        for limit in [6, 7, 10, 30, 79] {
            for gap in [0, 1, 5, 20] {
                let (outcomes, longest) = Origin::new(limit).load(&[false; 80], gap).await;
                assert!(outcomes.iter().all(Option::is_some), "{limit} {gap}");
                assert!(longest < TIMEOUT);
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_gallery_whose_images_take_a_second_each_has_its_turns_within_the_timeout() {
        let origin = Origin::new(10);
        let takes = Duration::from_secs(1);
        let fetch = |_| Arc::clone(&origin).fetch(false, takes);
        let began = Instant::now();
        let outcomes = (0..80).map(fetch).collect::<JoinSet<_>>().join_all().await;
        assert!(outcomes.iter().all(Option::is_some) && began.elapsed() < TIMEOUT + takes);
    }

    #[tokio::test(start_paused = true)]
    async fn a_refusal_among_six_is_not_retried() {
        let (outcomes, _) = Origin::new(2).load(&[false; 6], 0).await;
        assert_eq!(outcomes.iter().flatten().collect::<Vec<_>>(), [&1, &1]);
    }

    #[tokio::test(start_paused = true)]
    async fn bad_urls_fail_no_healthy_one_and_a_few_hardly_delay_it() {
        for (one_in, most) in [(200, TIMEOUT / 10), (2, TIMEOUT * 6 / 10)] {
            let bad: Vec<_> = (1..=4000).map(|number| number % one_in == 0).collect();
            let (outcomes, longest) = Origin::new(usize::MAX).load(&bad, 5).await;
            assert!(outcomes.iter().all(|&attempts| attempts == Some(1)));
            assert!(longest < most, "{one_in} {longest:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn slow_requests_hold_a_first_attempt_up_for_half_its_time_and_leave_nothing_behind() {
        let origin = Origin::new(usize::MAX);
        let mut others = JoinSet::new();
        for is_bad in [false, false, false, false, false, false, true] {
            others.spawn(Arc::clone(&origin).fetch(is_bad, 9 * TIMEOUT));
        }
        sleep(Duration::from_secs(1)).await;
        let began = Instant::now();
        let outcome = Arc::clone(&origin).fetch(false, Duration::ZERO).await;
        assert_eq!((outcome, began.elapsed().as_secs()), (Some(1), 5));
        others.shutdown().await;
        assert!(origin.turns.hosts.lock().is_empty());
    }
}
