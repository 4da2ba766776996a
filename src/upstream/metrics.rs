//! The metrics of connections to origins, of name look-ups, of evictions and of retries.

use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts};

use crate::telemetry::Metrics;

/// What fetching counts. Clones share their counters.
#[derive(Clone)]
pub(super) struct UpstreamMetrics {
    pub(super) dials: IntCounter,
    pub(super) reuses: IntCounter,
    pub(super) idle_connections: IntGauge,
    pub(super) full_handshakes: IntCounter,
    pub(super) resumed_handshakes: IntCounter,
    pub(super) dns_hits: IntCounter,
    pub(super) dns_misses: IntCounter,
    pub(super) evicted_fetches: IntCounter,
    pub(super) retries: IntCounter,
}

impl UpstreamMetrics {
    pub(super) fn new(metrics: Option<&Metrics>) -> prometheus::Result<Self> {
        let counter = |name, help| Metrics::adopt(metrics, IntCounter::new(name, help)?);
        let handshakes = Opts::new(
            "camo_upstream_tls_handshakes_total",
            "TLS handshakes with origins, by kind.",
        );
        let handshakes = Metrics::adopt(metrics, IntCounterVec::new(handshakes, &["kind"])?)?;
        let idle = IntGauge::new(
            "camo_upstream_idle_connections",
            "Connections to origins that wait in the pool.",
        )?;
        Ok(Self {
            dials: counter(
                "camo_upstream_dials_total",
                "New connections to origins that were begun.",
            )?,
            reuses: counter(
                "camo_upstream_reuses_total",
                "Requests sent on a connection from the pool.",
            )?,
            idle_connections: Metrics::adopt(metrics, idle)?,
            full_handshakes: handshakes.get_metric_with_label_values(&["full"])?,
            resumed_handshakes: handshakes.get_metric_with_label_values(&["resumed"])?,
            dns_hits: counter(
                "camo_upstream_dns_hits_total",
                "Look-ups that needed no query of their own.",
            )?,
            dns_misses: counter(
                "camo_upstream_dns_misses_total",
                "Look-ups that asked a name server.",
            )?,
            evicted_fetches: counter(
                "camo_upstream_evicted_fetches_total",
                "Stalled fetches whose slot went to another site.",
            )?,
            retries: counter(
                "camo_upstream_retries_total",
                "Requests sent once more, after a 429 or 503 from a host that had many of ours.",
            )?,
        })
    }
}
