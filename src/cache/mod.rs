//! A shared cache in memory (RFC 9111), an optional stage that also collapses concurrent misses
//! into one fetch.
//!
//! `policy` says what may be stored and reused, and the `store` holds it. `collapsing` runs the
//! fetches that fill the store, and `serve` makes a client's response from an entry. [`Cache`]
//! takes a request through them, and reports its `status`.

mod collapsing;
mod policy;
mod serve;
mod status;
mod store;

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, Response};
use tracing::{debug, info};
use url::Url;

use crate::refusal::Refusal;
use crate::telemetry::{Metrics, RequestRecord};
use crate::upstream::{FetchRequest, Fetcher};
use crate::util::{BoxError, within};
pub(crate) use collapsing::Settings;
use collapsing::{FlightStart, FlightState, LeaderResult, Lookup, SharedCache, Waiter};
pub(crate) use policy::DefaultDirectives;
pub(crate) use serve::{CachedBody, Payload};
use status::{CacheReporter, CacheStatus, ForwardReason, StaleReason};
pub(crate) use store::BodyEvent;
use store::Entry;

/// The number of flights that one request may wait for. It needs a second if the first times out,
/// or shows that the response varies.
const MAX_WAITS: u8 = 2;

/// A response from the cache or through it.
type CacheResult = Result<Response<Payload>, Refusal>;

const TIMED_OUT: CacheResult = Err(Refusal::TransferTimeout);

/// The stage that stands before the [`Fetcher`].
pub(crate) struct Cache {
    shared: Arc<SharedCache>,
    reporter: CacheReporter,
}

impl Cache {
    /// `name` is the proxy's, as a member of `Cache-Status`.
    pub(crate) fn new(
        settings: Settings,
        name: &str,
        fetcher: Arc<Fetcher>,
        metrics: Option<&Metrics>,
    ) -> Result<Self, BoxError> {
        info!(
            size = settings.size,
            max_object = settings.max_object,
            "Caching in memory"
        );
        let reporter = CacheReporter::new(name, metrics)?;
        Ok(Self {
            shared: SharedCache::new(settings, fetcher, reporter.store.clone())?.into(),
            reporter,
        })
    }

    /// Responds within `--transfer-timeout`.
    pub(crate) async fn respond(
        &self,
        request: FetchRequest<'_>,
        record: &mut RequestRecord,
    ) -> CacheResult {
        match self.look_up(request, true) {
            Lookup::Hit(entry) => self.hit(&entry, request),
            lookup => Box::pin(self.respond_to_miss(request, lookup, record)).await,
        }
    }

    /// Drops all that is stored for these URLs, or is on its way there. Gives the number of entries.
    pub(crate) fn purge(&self, urls: &[Url]) -> usize {
        self.reporter.purges.inc();
        let mut index = self.shared.index.lock();
        urls.iter()
            .map(|url| index.purge(url.as_str().as_bytes()))
            .sum()
    }

    fn look_up(&self, request: FetchRequest, may_wait: bool) -> Lookup {
        let mut index = self.shared.index.lock();
        index.look_up(request, &self.shared.fetcher, may_wait)
    }

    fn hit(&self, entry: &Entry, request: FetchRequest) -> CacheResult {
        let response = serve::from_entry(entry, request, None);
        self.reporter.report(CacheStatus::Hit, Ok(response))
    }

    async fn respond_to_miss(
        &self,
        request: FetchRequest<'_>,
        mut lookup: Lookup,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let (began, mut waits_left) = (Instant::now(), MAX_WAITS);
        let limit = self.shared.settings.transfer_timeout;
        let (response, status) = loop {
            let time_left = limit.map(|limit| limit.saturating_sub(began.elapsed()));
            match lookup {
                Lookup::Hit(entry) => return self.hit(&entry, request),
                Lookup::Stale(entry, refresh) => {
                    if let Some(start) = refresh {
                        self.reporter.refreshes.inc();
                        collapsing::refresh(&self.shared, request, *start);
                    }
                    return self.stale(
                        &entry,
                        request,
                        CacheStatus::Hit,
                        &StaleReason::Revalidating,
                    );
                }
                Lookup::Paused(refusal) => break (Err(refusal), CacheStatus::Paused),
                Lookup::Bypass(reason, stored) => {
                    let response =
                        within(time_left, pin!(self.bypass(request, stored, record))).await;
                    break (response.unwrap_or(TIMED_OUT), CacheStatus::Origin(reason));
                }
                Lookup::Lead(reason, start) => {
                    let led =
                        within(time_left, pin!(self.lead(request, reason, *start, record))).await;
                    break led.unwrap_or((TIMED_OUT, CacheStatus::Origin(reason)));
                }
                Lookup::Join(reason, waiter) => {
                    let joined =
                        within(time_left, pin!(self.join(request, waiter, &mut waits_left))).await;
                    if let Some(response) = joined.unwrap_or(Some(TIMED_OUT)) {
                        break (response, CacheStatus::Shared(reason));
                    }
                }
            }
            lookup = self.look_up(request, waits_left > 0);
        };
        match response {
            Err(cause) if let Some(entry) = self.stale_if_error(request, &cause) => {
                debug!(%cause, "serving a stale response");
                self.stale(&entry, request, status, &StaleReason::Error(cause))
            }
            response => self.reporter.report(status, response),
        }
    }

    fn stale_if_error(&self, request: FetchRequest, cause: &Refusal) -> Option<Arc<Entry>> {
        let mut index = self.shared.index.lock();
        index.stale_if_error(request, &self.shared.fetcher, cause)
    }

    fn stale(
        &self,
        entry: &Entry,
        request: FetchRequest,
        status: CacheStatus,
        reason: &StaleReason,
    ) -> CacheResult {
        let response = serve::from_entry(entry, request, None);
        Ok(self.reporter.report_stale(status, reason, entry, response))
    }

    /// Waits for another's flight. `None` if the request has to be looked up again.
    async fn join(
        &self,
        request: FetchRequest<'_>,
        mut waiter: Waiter,
        waits_left: &mut u8,
    ) -> Option<CacheResult> {
        let (fetcher, joined_at) = (&self.shared.fetcher, Instant::now());
        debug!("joined a fetch in progress");
        match collapsing::wait(&mut waiter, request, fetcher).await {
            FlightState::Shared(entry) if entry.matches(request, fetcher) => {
                return Some(Ok(serve::from_entry(&entry, request, Some(waiter))));
            }
            // A waiter shares a 504 only if it waited for most of the timeout itself, and any other
            // failure only if a stale entry will stand in.
            FlightState::Failed(cause, timed_out_after)
                if timed_out_after.is_some_and(|time| joined_at.elapsed() > time / 2)
                    || self.stale_if_error(request, &cause).is_some() =>
            {
                return Some(Err(cause));
            }
            FlightState::Shared(_) | FlightState::Failed(_, Some(_)) => *waits_left -= 1,
            FlightState::Pending | FlightState::Released | FlightState::Failed(_, None) => {
                *waits_left = 0
            }
        }
        None
    }

    async fn bypass(
        &self,
        request: FetchRequest<'_>,
        stored: Option<Arc<Entry>>,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let requested_at = Instant::now();
        let response = self.shared.fetcher.fetch(request, record).await;
        let response = response.inspect_err(|cause| {
            let mut index = self.shared.index.lock();
            index.note_failure(request.url(), requested_at, cause);
        })?;
        // RFC 9111, section 4.3.5: a HEAD or a range can show that the body has changed.
        if let Some(stored) = stored
            && response.status().is_success()
            && !stored.has_validators_of(response.headers())
        {
            self.shared
                .index
                .lock()
                .supersede(&stored.key, stored.requested_at);
        }
        Ok(response.map(Payload::from))
    }

    async fn lead(
        &self,
        request: FetchRequest<'_>,
        reason: ForwardReason,
        start: FlightStart,
        record: &mut RequestRecord,
    ) -> (CacheResult, CacheStatus) {
        let is_revalidation = start.stale.is_some();
        let (result, waiter) = collapsing::lead(&self.shared, request, start, record).await;
        match result {
            Ok(LeaderResult::Stored(entry)) => {
                // Unless the flight sent its own conditions, the origin has evaluated the client's.
                let headers = if is_revalidation {
                    request.headers
                } else {
                    &HeaderMap::new()
                };
                let status = match entry.is_worth_storing() {
                    true => CacheStatus::Stored(reason),
                    false => CacheStatus::Origin(reason),
                };
                let response =
                    serve::from_entry(&entry, FetchRequest { headers, ..request }, Some(waiter));
                (Ok(response), status)
            }
            Ok(LeaderResult::Revalidated(entry, updates)) => {
                let mut response = serve::from_entry(&entry, request, None);
                response.headers_mut().extend(updates);
                (Ok(response), CacheStatus::Revalidated(reason))
            }
            Ok(LeaderResult::Passed(response)) => {
                (Ok(response.map(Payload::from)), CacheStatus::Origin(reason))
            }
            Err(refusal) => (Err(refusal), CacheStatus::Origin(reason)),
        }
    }
}
