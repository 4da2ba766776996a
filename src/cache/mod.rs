//! A shared cache in memory (RFC 9111), an optional stage that also collapses concurrent misses
//! into one fetch.
//!
//! `freshness` says what may be stored and reused, and the `store` holds it under its `key`.
//! `collapsing` runs the fetches that fill the store, `forward` takes a request to one of those or to
//! the origin, and `serve` makes a client's response. [`Cache`] chooses among them, and reports its
//! `status`.

mod collapsing;
mod failure;
mod forward;
mod key;
mod serve;
mod status;
mod store;

use std::pin::pin;
use std::sync::Arc;

use http::Response;
use tracing::{debug, info};
use url::Url;

use crate::freshness;
use crate::refusal::Refusal;
use crate::telemetry::{Metrics, RequestRecord};
use crate::upstream::{FetchRequest, Fetcher};
use crate::util::BoxError;
pub(crate) use collapsing::Settings;
use collapsing::{Lookup, SharedCache};
use forward::{CacheResult, Forward};
pub(crate) use serve::{CachedBody, Payload, Served};
use status::{CacheReporter, CacheStatus, StaleReason};
pub(crate) use store::BodyEvent;
use store::Entry;

/// The number of flights that one request may wait for. It needs a second if the first times out,
/// or shows that the response varies.
const MAX_WAITS: u8 = 2;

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
        freshness: freshness::Settings,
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
        let shared = SharedCache::new(settings, freshness, fetcher, &reporter)?.into();
        Ok(Self { shared, reporter })
    }

    /// Gives the headers by the request's deadline.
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
        self.shared.index.lock().look_up(request, may_wait)
    }

    fn hit(&self, entry: &Entry, request: FetchRequest) -> CacheResult {
        self.report(
            CacheStatus::Hit,
            Ok(serve::from_entry(entry, request, None)),
        )
    }

    fn report(&self, status: CacheStatus, mut outcome: CacheResult) -> CacheResult {
        let response = outcome.as_mut().ok().map(|served| &mut served.response);
        self.reporter
            .report(status, response.map(Response::headers_mut));
        outcome
    }

    async fn respond_to_miss(
        &self,
        request: FetchRequest<'_>,
        mut lookup: Lookup,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let (deadline, mut waits_left) = (request.deadline, MAX_WAITS);
        let forward = Forward {
            shared: &self.shared,
            request,
        };
        let (response, status) = loop {
            match lookup {
                Lookup::Hit(entry) => return self.hit(&entry, request),
                Lookup::Stale(entry, refresh) => {
                    if let Some(start) = refresh {
                        self.reporter.refreshes.inc();
                        self.shared.refresh(request, *start);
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
                    break (
                        forward.bypass(stored, record).await,
                        CacheStatus::Origin(reason),
                    );
                }
                Lookup::Lead(reason, start) => {
                    let led = deadline
                        .bound(pin!(forward.lead(reason, *start, record)))
                        .await;
                    break led.unwrap_or((TIMED_OUT, CacheStatus::Origin(reason)));
                }
                Lookup::Join(reason, waiter) => {
                    let joined = deadline
                        .bound(pin!(forward.join(waiter, &mut waits_left)))
                        .await;
                    if let Some(response) = joined.unwrap_or(Some(TIMED_OUT)) {
                        break (response, CacheStatus::Shared(reason));
                    }
                }
            }
            lookup = self.look_up(request, waits_left > 0);
        };
        match response {
            Err(cause) if let Some(entry) = forward.stale_if_error(&cause) => {
                debug!(%cause, "serving a stale response");
                self.shared.index.lock().note_outage(&entry);
                self.stale(&entry, request, status, &StaleReason::Error(cause))
            }
            response => self.report(status, response),
        }
    }

    fn stale(
        &self,
        entry: &Entry,
        request: FetchRequest,
        status: CacheStatus,
        reason: &StaleReason,
    ) -> CacheResult {
        let mut served = serve::from_entry(entry, request, None);
        self.reporter
            .report_stale(status, reason, entry, served.response.headers_mut());
        Ok(served)
    }
}
