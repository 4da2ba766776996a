//! All of fetching: from an admitted target to a response that a client may have.
//!
//! A [`Fetcher`] takes a permit from its `limiter`, asks for what is `wanted`, follows `redirects`, and
//! passes the final response through `validation`. Each hop takes `turns` at its host, and the `client`
//! sends it on a connection from the `pool`. `connect` makes a new one, with `dns` and `tls`: to an
//! address that the SSRF guard permits, or through an `egress` proxy.

mod body;
mod client;
pub(crate) mod connect;
pub(crate) mod dns;
pub(crate) mod egress;
mod etag;
mod failure;
mod fetcher;
mod limiter;
mod memo;
mod origin;
mod pool;
mod race;
mod redirects;
pub(crate) mod tls;
mod turns;
pub(crate) mod validation;
mod wanted;

use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts};

use crate::telemetry::Metrics;
pub(crate) use dns::{NameKind, look_up};
pub(crate) use failure::{root_cause, untrusted};
pub(crate) use fetcher::{Fetched, Fetcher, Hop, Hops, Pacer, Settings, System, Versions};
pub(crate) use limiter::{ChunkLimit, Permit, SEND_COST};
pub(crate) use validation::ValidatedBody;
pub(crate) use wanted::{Extent, ForwardedFor, Via, Wanted};

/// What fetching counts. Clones share their counters.
#[derive(Clone)]
struct UpstreamMetrics {
    dials: IntCounter,
    reuses: IntCounter,
    idle_connections: IntGauge,
    full_handshakes: IntCounter,
    resumed_handshakes: IntCounter,
    dns_hits: IntCounter,
    dns_misses: IntCounter,
    evicted_fetches: IntCounter,
    retries: IntCounter,
}

impl UpstreamMetrics {
    fn new(metrics: Option<&Metrics>) -> prometheus::Result<Self> {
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

#[cfg(test)]
mod tests;
