//! What the cache tells of itself: its metrics, and `Cache-Status` (RFC 9211).

use http::{HeaderName, HeaderValue};
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, PullingGauge};
use strum::Display;

use super::serve::Representation;
use super::store::{Entry, StoreMetrics};
use crate::memory::{Memory, Use};
use crate::refusal::Refusal;
use crate::telemetry::{CacheVerdict, Metrics, RequestRecord};
use crate::util::BoxError;

pub(super) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Why a request went to the origin: the `fwd` parameter of `Cache-Status`.
#[derive(Clone, Copy, Display)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum ForwardReason {
    /// For a part of a film.
    Bypass,
    Request,
    Stale,
    #[strum(to_string = "uri-miss")]
    Uri,
}

/// Where a response came from.
#[derive(Clone, Copy)]
pub(super) enum CacheStatus {
    Hit,
    /// Nowhere, since its URL is paused.
    Paused,
    /// Another client's fetch.
    Shared(ForwardReason),
    Revalidated(ForwardReason),
    Stored(ForwardReason),
    Origin(ForwardReason),
}

/// The cache's counters, and the writer of its `Cache-Status` header.
pub(super) struct CacheReporter {
    pub(super) store: StoreMetrics,
    pub(super) refreshes: IntCounter,
    pub(super) refresh_failures: IntCounter,
    pub(super) purges: IntCounter,
    hits: IntCounter,
    misses: IntCounter,
    shared: IntCounter,
    revalidations: IntCounter,
    paused: IntCounter,
    stale_while_revalidating: IntCounter,
    stale_on_error: IntCounter,
    name: String,
    /// The two usual values, which so cost no allocation.
    hit: HeaderValue,
    miss: HeaderValue,
}

impl CacheReporter {
    pub(super) fn new(
        name: &str,
        memory: Memory,
        metrics: Option<&Metrics>,
    ) -> Result<Self, BoxError> {
        let counter = |name, help| Metrics::adopt(metrics, IntCounter::new(name, help)?);
        let help = "The memory that stored responses take.";
        let read = Box::new(move || memory.used(Use::Cache) as f64);
        Metrics::adopt(metrics, PullingGauge::new("camo_cache_bytes", help, read)?)?;
        let entries = IntGauge::new("camo_cache_entries", "Responses stored.")?;
        let stale = Opts::new(
            "camo_cache_stale_total",
            "Stale responses served, by reason.",
        );
        let stale = Metrics::adopt(metrics, IntCounterVec::new(stale, &["reason"])?)?;
        Ok(Self {
            store: StoreMetrics {
                entries: Metrics::adopt(metrics, entries)?,
                evictions: counter(
                    "camo_cache_evictions_total",
                    "Entries dropped to make room.",
                )?,
                full: counter(
                    "camo_cache_full_total",
                    "Responses that streamed past, since downloads and slow clients held all the room.",
                )?,
            },
            refreshes: counter("camo_cache_refreshes_total", "Background refreshes begun.")?,
            refresh_failures: counter(
                "camo_cache_refresh_failures_total",
                "Background refreshes that failed.",
            )?,
            purges: counter("camo_cache_purges_total", "PURGE requests carried out.")?,
            hits: counter(
                "camo_cache_hits_total",
                "Requests served from memory alone.",
            )?,
            misses: counter(
                "camo_cache_misses_total",
                "Requests that made a fetch of their own.",
            )?,
            shared: counter(
                "camo_cache_shared_fetches_total",
                "Requests served by another's fetch.",
            )?,
            revalidations: counter(
                "camo_cache_revalidations_total",
                "Misses that needed no new body.",
            )?,
            paused: counter(
                "camo_cache_paused_total",
                "Requests that made no fetch, since their URL was paused.",
            )?,
            stale_while_revalidating: stale.get_metric_with_label_values(&["revalidating"])?,
            stale_on_error: stale.get_metric_with_label_values(&["error"])?,
            name: name.into(),
            hit: format!("{name}; hit").try_into()?,
            miss: format!("{name}; fwd=uri-miss; stored").try_into()?,
        })
    }

    /// Counts a request, and tells its client if it gets a response.
    pub(super) fn report(
        &self,
        status: CacheStatus,
        response: Option<&mut Representation>,
        record: &mut RequestRecord,
    ) {
        record.cache(self.count(status));
        let value = match status {
            CacheStatus::Hit => Ok(self.hit.clone()),
            CacheStatus::Stored(ForwardReason::Uri) => Ok(self.miss.clone()),
            _ => self.describe(status).try_into(),
        };
        if let (Some(response), Ok(value)) = (response, value) {
            response.headers.insert(CACHE_STATUS, value);
        }
    }

    /// The same for an entry that is served without its origin's word: in place of a `failure`, or else
    /// while it is refreshed.
    pub(super) fn report_stale(
        &self,
        status: CacheStatus,
        entry: &Entry,
        failure: Option<&Refusal>,
        response: &mut Representation,
        record: &mut RequestRecord,
    ) {
        self.count(status);
        record.cache(CacheVerdict::Stale);
        let (counter, directive) = match failure {
            None => (&self.stale_while_revalidating, "stale-while-revalidate"),
            Some(_) => (&self.stale_on_error, "stale-if-error"),
        };
        let mut value = self.describe(status);
        if let Some(Refusal::OriginStatus { status: theirs, .. }) = failure
            && !matches!(status, CacheStatus::Paused)
        {
            value.extend(["; fwd-status=", theirs.as_str()]);
        }
        // A reload that fails can be given an entry that is still fresh.
        let ttl = if entry.is_fresh() {
            entry.time_left().as_secs().to_string()
        } else {
            counter.inc();
            format!("-{}", entry.staleness().as_secs() + 1)
        };
        value.extend(["; ttl=", &ttl, "; detail=", directive]);
        if let Ok(value) = value.try_into() {
            response.headers.insert(CACHE_STATUS, value);
        }
    }

    /// Counts a request, and gives the value of `cache` in its access log.
    fn count(&self, status: CacheStatus) -> CacheVerdict {
        let (counter, verdict) = match status {
            CacheStatus::Hit => (&self.hits, CacheVerdict::Hit),
            CacheStatus::Paused => (&self.paused, CacheVerdict::Paused),
            CacheStatus::Shared(_) => (&self.shared, CacheVerdict::Collapsed),
            CacheStatus::Stored(_) | CacheStatus::Origin(_) => (&self.misses, CacheVerdict::Miss),
            CacheStatus::Revalidated(_) => {
                self.revalidations.inc();
                (&self.misses, CacheVerdict::Revalidated)
            }
        };
        counter.inc();
        verdict
    }

    fn describe(&self, status: CacheStatus) -> String {
        let (reason, more) = match status {
            CacheStatus::Hit | CacheStatus::Paused => return format!("{}; hit", self.name),
            CacheStatus::Shared(reason) => (reason, "; collapsed"),
            CacheStatus::Revalidated(reason) => (reason, "; fwd-status=304"),
            CacheStatus::Stored(reason) => (reason, "; stored"),
            CacheStatus::Origin(reason) => (reason, ""),
        };
        format!("{}; fwd={reason}{more}", self.name)
    }
}
