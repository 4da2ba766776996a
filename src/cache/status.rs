//! What the cache tells of itself: its metrics, and `Cache-Status` (RFC 9211).

use http::{HeaderName, HeaderValue, Response};
use prometheus::{IntCounter, IntGauge};
use strum::Display;

use super::store::StoreMetrics;
use crate::telemetry::Metrics;
use crate::util::BoxError;

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Why a request went to the origin: the `fwd` parameter of `Cache-Status`.
#[derive(Clone, Copy, Display)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum ForwardReason {
    Bypass,
    Request,
    Stale,
    #[strum(to_string = "uri-miss")]
    Uri,
    #[strum(to_string = "vary-miss")]
    Variant,
}

/// Where a response came from.
#[derive(Clone, Copy)]
pub(super) enum CacheStatus {
    Hit,
    /// Another client's fetch.
    Shared(ForwardReason),
    Revalidated(ForwardReason),
    Stored(ForwardReason),
    Origin(ForwardReason),
}

/// The cache's counters, and the writer of its `Cache-Status` header.
pub(super) struct CacheReporter {
    pub(super) store: StoreMetrics,
    hits: IntCounter,
    misses: IntCounter,
    shared: IntCounter,
    revalidations: IntCounter,
    name: String,
    hit: HeaderValue,
}

impl CacheReporter {
    pub(super) fn new(name: &str, metrics: Option<&Metrics>) -> Result<Self, BoxError> {
        let counter = |name, help| Metrics::adopt(metrics, IntCounter::new(name, help)?);
        let gauge = |name, help| Metrics::adopt(metrics, IntGauge::new(name, help)?);
        Ok(Self {
            store: StoreMetrics {
                bytes: gauge("camo_cache_bytes", "How much of --cache-size is in use.")?,
                entries: gauge("camo_cache_entries", "Responses stored.")?,
                evictions: counter(
                    "camo_cache_evictions_total",
                    "Entries dropped to make room.",
                )?,
            },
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
            name: name.into(),
            hit: format!("{name}; hit").try_into()?,
        })
    }

    pub(super) fn report<B, E>(
        &self,
        status: CacheStatus,
        response: Result<Response<B>, E>,
    ) -> Result<Response<B>, E> {
        let forwarded = |reason, detail| {
            format!("{}; fwd={reason}{detail}", self.name)
                .try_into()
                .ok()
        };
        let (counter, value) = match status {
            CacheStatus::Hit => (&self.hits, Some(self.hit.clone())),
            CacheStatus::Shared(reason) => (&self.shared, forwarded(reason, "; collapsed")),
            CacheStatus::Revalidated(reason) => {
                self.revalidations.inc();
                (&self.misses, forwarded(reason, "; fwd-status=304"))
            }
            CacheStatus::Stored(reason) => (&self.misses, forwarded(reason, "; stored")),
            CacheStatus::Origin(reason) => (&self.misses, forwarded(reason, "")),
        };
        counter.inc();
        let mut response = response?;
        response
            .headers_mut()
            .extend(value.map(|value| (CACHE_STATUS, value)));
        Ok(response)
    }
}
