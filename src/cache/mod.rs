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

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, Response};
use tracing::{debug, info};

use crate::refusal::Refusal;
use crate::telemetry::{Metrics, RequestRecord};
use crate::upstream::{FetchRequest, Fetcher};
use crate::util::BoxError;
pub(crate) use collapsing::Settings;
use collapsing::{FlightStart, FlightState, LeaderResult, Lookup, SharedCache};
pub(crate) use serve::{CachedBody, Payload};
use status::{CacheReporter, CacheStatus, ForwardReason};
pub(crate) use store::BodyEvent;
use store::Entry;

/// The number of flights that one request may wait for. It needs a second if the first times out,
/// or shows that the response varies.
const MAX_WAITS: u8 = 2;

/// A response from the cache or through it.
type CacheResult = Result<Response<Payload>, Refusal>;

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

    pub(crate) async fn respond(
        &self,
        request: FetchRequest<'_>,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let mut waits_left = MAX_WAITS;
        let (response, status) = loop {
            let lookup =
                self.shared
                    .index
                    .lock()
                    .look_up(request, &self.shared.fetcher, waits_left > 0);
            match lookup {
                Lookup::Hit(entry) => {
                    break (
                        Ok(serve::from_entry(&entry, request, None)),
                        CacheStatus::Hit,
                    );
                }
                Lookup::Bypass(reason, stored) => {
                    break (
                        Box::pin(self.bypass(request, stored, record)).await,
                        CacheStatus::Origin(reason),
                    );
                }
                Lookup::Lead(reason, start) => {
                    break self.lead(request, reason, start, record).await;
                }
                Lookup::Join(reason, mut waiter) => {
                    let joined_at = Instant::now();
                    debug!("joined a fetch in progress");
                    match collapsing::wait(&mut waiter, request, &self.shared.fetcher).await {
                        FlightState::Shared(entry)
                            if entry.matches(request, &self.shared.fetcher) =>
                        {
                            break (
                                Ok(serve::from_entry(&entry, request, Some(waiter))),
                                CacheStatus::Shared(reason),
                            );
                        }
                        // A waiter shares the 504 only if it waited for most of the timeout itself.
                        FlightState::TimedOut(refusal, after)
                            if joined_at.elapsed() > after / 2 =>
                        {
                            break (Err(refusal), CacheStatus::Shared(reason));
                        }
                        FlightState::Shared(_) | FlightState::TimedOut(..) => waits_left -= 1,
                        FlightState::Pending | FlightState::Released => waits_left = 0,
                    }
                }
            }
        };
        self.reporter.report(status, response)
    }

    async fn bypass(
        &self,
        request: FetchRequest<'_>,
        stored: Option<Arc<Entry>>,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let response = self.shared.fetcher.fetch(request, record).await?;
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
