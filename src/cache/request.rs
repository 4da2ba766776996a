//! A request's way through the cache: it gets an entry, leads a flight, joins one, or bypasses them all.

use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::header::ACCEPT_RANGES;
use http::{HeaderMap, Method};
use tokio::time::{Instant, timeout};
use tracing::debug;

use super::collapsing::{
    self, FlightStart, FlightState, LeaderResult, Lookup, SharedCache, Waiter,
};
use super::serve::{self, Served};
use super::status::{CacheStatus, ForwardReason, StaleUse};
use super::store::Entry;
use super::{failure, floor};
use crate::headers::conditional;
use crate::refusal::Refusal;
use crate::telemetry::{RequestRecord, SharedFailure, Trail};
use crate::upstream::{FetchRequest, Fetched};

/// The number of flights that one request may wait for. It needs a second if the first times out,
/// or shows that the response varies.
const MAX_WAITS: u8 = 2;
/// The limit on how long a new response is held back for its body. After it, the body streams.
const MAX_WAIT_FOR_BODY: Duration = Duration::from_secs(10);

/// A response from the cache or through it.
pub(super) type CacheResult = Result<Served, Refusal>;

/// One request, and the cache that it is for.
pub(super) struct CacheRequest<'a> {
    shared: &'a Arc<SharedCache>,
    /// What is looked up and fetched. Under a floor it has nothing of the client's.
    request: FetchRequest<'a>,
    /// The client's own, which chooses what it gets of the response.
    asked: FetchRequest<'a>,
    /// The place for the headers that it keeps under a floor.
    kept: &'a OnceLock<HeaderMap>,
    /// That of its own URL's site, or of a site that it has been redirected to.
    floor: Option<Duration>,
}

impl<'a> CacheRequest<'a> {
    pub(super) fn new(
        shared: &'a Arc<SharedCache>,
        asked: FetchRequest<'a>,
        kept: &'a OnceLock<HeaderMap>,
    ) -> Self {
        let mut new = Self {
            shared,
            request: asked,
            asked,
            kept,
            floor: None,
        };
        if let Some(floor) = shared.fetcher.sites.floor(asked.target.target().url()) {
            new.put_under(floor);
        }
        new
    }

    fn put_under(&mut self, floor: Duration) {
        self.floor = Some(floor);
        self.request.method = &Method::GET;
        self.request.headers =
            (self.kept).get_or_init(|| floor::headers_kept(self.asked, &self.shared.freshness));
    }

    pub(super) fn look_up(&self, may_wait: bool) -> Lookup {
        (self.shared.index.lock()).look_up(self.request, self.floor, may_wait)
    }

    pub(super) fn hit(
        &self,
        entry: &Entry,
        status: CacheStatus,
        stale: Option<StaleUse>,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let mut served = serve::from_entry(entry, self.asked, None);
        record.cache(status.verdict(stale));
        (self.shared.reporter).report(status, stale, Some(&mut served.response));
        Ok(served)
    }

    pub(super) async fn miss(
        mut self,
        mut lookup: Lookup,
        record: &mut RequestRecord,
    ) -> CacheResult {
        const TIMED_OUT: CacheResult = Err(Refusal::TransferTimeout);
        let (deadline, mut waits_left) = (self.request.deadline, MAX_WAITS);
        let (mut outcome, status) = loop {
            match lookup {
                Lookup::Hit(entry) => return self.hit(&entry, CacheStatus::Hit, None, record),
                Lookup::Stale(entry, refresh) => {
                    if let Some(start) = refresh {
                        self.shared.refresh(self.request, *start);
                    }
                    return self.hit(&entry, CacheStatus::Hit, Some((&entry, None)), record);
                }
                Lookup::Paused(refusal, facts) => {
                    record.shares(&facts);
                    break (Err(refusal), CacheStatus::Paused);
                }
                Lookup::Bypass(why, stored) => {
                    if let Some(outcome) = self.bypass(stored, record).await {
                        break (outcome, CacheStatus::Origin(why));
                    }
                }
                Lookup::Lead(why, start) => {
                    let led = deadline.bound(pin!(self.lead(why, *start, record))).await;
                    break led.unwrap_or((TIMED_OUT, CacheStatus::Origin(why)));
                }
                Lookup::Join(why, waiter) => {
                    let joined = pin!(self.join(waiter, &mut waits_left, record));
                    if let Some(outcome) = deadline.bound(joined).await.unwrap_or(Some(TIMED_OUT)) {
                        break (outcome, CacheStatus::Shared(why));
                    }
                }
            }
            lookup = self.look_up(waits_left > 0);
        };
        if let Err(cause) = &outcome
            && let Some(entry) = self.stale_if_error(cause)
        {
            debug!(%cause, "serving a stale response");
            self.shared.index.lock().note_outage(&entry);
            return self.hit(&entry, status, Some((&entry, Some(cause))), record);
        }
        let response = outcome.as_mut().ok().map(|served| &mut served.response);
        record.cache(status.verdict(None));
        self.shared.reporter.report(status, None, response);
        outcome
    }

    fn stale_if_error(&self, cause: &Refusal) -> Option<Arc<Entry>> {
        self.shared.index.lock().stale_if_error(self.request, cause)
    }

    /// Waits for another's flight. `None` if the request has to be looked up again.
    async fn join(
        &self,
        mut waiter: Waiter,
        waits_left: &mut u8,
        record: &mut RequestRecord,
    ) -> Option<CacheResult> {
        let (fetcher, joined_at) = (&self.shared.fetcher, Instant::now());
        debug!("joined a fetch in progress");
        match collapsing::wait(&mut waiter, self.request, fetcher).await {
            FlightState::Shared(entry) if entry.matches(self.request, fetcher) => {
                let outcome = self.await_body(&entry, &mut waiter).await;
                return Some(outcome.map(|()| serve::from_entry(&entry, self.asked, Some(waiter))));
            }
            // A waiter shares a 504 only if it waited for most of the timeout itself, and any other
            // failure only if a stale entry will be served in its place. Under a floor it shares all.
            FlightState::Failed(cause, timed_out_after, facts)
                if self.has_floor()
                    || timed_out_after.is_some_and(|time| joined_at.elapsed() > time / 2)
                    || self.stale_if_error(&cause).is_some() =>
            {
                record.shares(&facts);
                return Some(Err(cause));
            }
            FlightState::Shared(_) | FlightState::Failed(_, Some(_), _) => *waits_left -= 1,
            FlightState::Pending | FlightState::Released | FlightState::Failed(_, None, _) => {
                *waits_left = 0
            }
        }
        None
    }

    /// Holds a new response back while its body fills, if a stale entry could be served should that
    /// break off. The error is for when it does.
    async fn await_body(&self, entry: &Entry, waiter: &mut Waiter) -> Result<(), Refusal> {
        let has_fallback = entry.freshness.allows_stale()
            && self
                .stale_if_error(&Refusal::Timeout)
                .is_some_and(|stored| !Arc::ptr_eq(&stored.body, &entry.body));
        if !has_fallback {
            return Ok(());
        }
        match timeout(MAX_WAIT_FOR_BODY, collapsing::wait_for_end(waiter)).await {
            Ok(Some(cause)) => Err(cause),
            Ok(None) | Err(_) => Ok(()),
        }
    }

    /// Fetches without the cache. `None` if the request has to be looked up again, under the floor of a
    /// site that it was redirected to.
    async fn bypass(
        &mut self,
        stored: Option<Arc<Entry>>,
        record: &mut RequestRecord,
    ) -> Option<CacheResult> {
        let (fetcher, requested_at) = (&self.shared.fetcher, Instant::now());
        let request = FetchRequest {
            stops_at_floor: !self.has_floor(),
            ..self.request
        };
        let mut own_trail = Trail::default();
        let trail = record.trail().unwrap_or(&mut own_trail);
        let fetched = fetcher.fetch(request, Some(trail)).await;
        match floor::met_on(trail, fetcher).filter(|_| request.stops_at_floor) {
            Some(floor) => self.put_under(floor),
            None => return Some(self.relay(fetched, stored, requested_at)),
        }
        None
    }

    /// The client's response to a fetch without the cache, which may also end the `stored` entry.
    fn relay(
        &self,
        fetched: Result<Fetched, Refusal>,
        stored: Option<Arc<Entry>>,
        requested_at: Instant,
    ) -> CacheResult {
        let fetched = fetched.inspect_err(|cause| {
            let may_go_stale = stored
                .as_ref()
                .is_some_and(|entry| entry.freshness.allows_stale());
            if may_go_stale || !failure::may_concern_only_the_request(self.request, cause) {
                let mut index = self.shared.index.lock();
                index.note_failure(
                    self.request.url(),
                    requested_at,
                    cause,
                    None,
                    &SharedFailure::default(),
                );
            }
        })?;
        // RFC 9111, section 4.3.5: a HEAD or a range can show that the body has changed. With no
        // validator, a stale entry may as well have.
        if let Some(stored) = stored
            && fetched.response.status().is_success()
            && (stored.validators() != conditional::validators(fetched.response.headers())
                || !stored.has_validator() && !stored.is_fresh())
        {
            let mut index = self.shared.index.lock();
            index.supersede(&stored.key, stored.source.requested_at);
        }
        let served = Served::relay(fetched, &self.shared.freshness);
        Ok(match self.has_floor() {
            true => self.pass(served, self.asked),
            false => served,
        })
    }

    /// What the client gets of a response that streams past, whose origin has not seen `asked`.
    fn pass(&self, mut served: Served, asked: FetchRequest) -> Served {
        // Only an entry could serve a range, and a player that is promised one would stop.
        if self.has_floor() {
            served.response.headers_mut().remove(ACCEPT_RANGES);
        }
        served.unless_unchanged(asked.headers)
    }

    fn has_floor(&self) -> bool {
        self.floor.is_some()
    }

    async fn lead(
        &self,
        reason: ForwardReason,
        start: FlightStart,
        record: &mut RequestRecord,
    ) -> (CacheResult, CacheStatus) {
        let (no_conditions, mut asked) = (HeaderMap::new(), self.asked);
        if start.forwards_conditions && !self.has_floor() {
            asked.headers = &no_conditions;
        }
        let (result, mut waiter) = self.shared.lead(self.request, start, record).await;
        match result {
            Ok(LeaderResult::Stored(entry)) => {
                if let Err(cause) = self.await_body(&entry, &mut waiter).await {
                    return (Err(cause), CacheStatus::Origin(reason));
                }
                let status = match entry.is_worth_storing() {
                    true => CacheStatus::Stored(reason),
                    false => CacheStatus::Origin(reason),
                };
                (Ok(serve::from_entry(&entry, asked, Some(waiter))), status)
            }
            Ok(LeaderResult::Revalidated(entry, updates)) => {
                let mut served = serve::from_entry(&entry, self.asked, None);
                served.response.headers_mut().extend(updates);
                (Ok(served), CacheStatus::Revalidated(reason))
            }
            Ok(LeaderResult::Passed(fetched)) => {
                let served = self.pass(Served::judged(*fetched), asked);
                (Ok(served), CacheStatus::Origin(reason))
            }
            Err(refusal) => (Err(refusal), CacheStatus::Origin(reason)),
        }
    }
}
