//! Prometheus metrics. go-camo's names stay, misspellings included, for its dashboards.

use std::collections::HashMap;
use std::env;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::Method;
use prometheus::core::Collector;
use prometheus::proto::{MetricFamily, MetricType};
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};
use strum::VariantArray;

use super::log_queue::DroppedLines;
use super::process;
use super::registry::{count, register};
use super::reloads::ReloadMetrics;
use crate::VERSION;
use crate::memory::{Memory, Use};
use crate::refusal::Refusal;

/// The registry, and the metrics that every proxy has.
pub(crate) struct Metrics {
    pub(crate) reloads: ReloadMetrics,
    pub(super) would_refuse: IntCounter,
    registry: Registry,
    responses: IntCounterVec,
    /// The counter of GETs with status 200, which is nearly every request. Finding it by its labels
    /// would take a lock.
    successful_gets: OnceLock<Option<IntCounter>>,
    duration: Histogram,
    size: Histogram,
    length_exceeded: IntCounter,
    failed: IntCounter,
    truncated: IntCounter,
    refusals: IntCounterVec,
    in_flight: IntGauge,
    origin_latency: Histogram,
    dropped_log_lines: Option<DroppedLines>,
    memory: Memory,
    memory_used: IntGaugeVec,
}

/// The facts about a request that are counted.
pub(super) struct RequestSummary {
    pub(super) method: Method,
    pub(super) status: u16,
    pub(super) bytes: u64,
    pub(super) origin_latency: Option<Duration>,
    pub(super) outcome: RequestOutcome,
}

/// How a request ended.
#[derive(PartialEq)]
pub(super) enum RequestOutcome {
    Served,
    Refused(Refusal),
    /// The body broke off after the headers had gone out.
    Aborted(Refusal),
    ClientLeft,
}

impl Metrics {
    pub(crate) fn new(
        dropped_log_lines: Option<DroppedLines>,
        memory: Memory,
    ) -> prometheus::Result<Self> {
        let registry = Registry::new();
        let counter = |name, help| register(&registry, IntCounter::new(name, help)?);
        let counters = |name, help, labels| {
            register(
                &registry,
                IntCounterVec::new(Opts::new(name, help), labels)?,
            )
        };
        let histogram = |name, help, buckets| {
            register(
                &registry,
                Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets))?,
            )
        };
        let seconds = || prometheus::DEFAULT_BUCKETS.to_vec();
        let sizes = prometheus::exponential_buckets(1024.0, 2.0, 10)?;

        register(&registry, IntGauge::with_opts(build_info())?)?.set(1);
        let budget = IntGauge::new("camo_memory_budget_bytes", "The size of --memory.")?;
        register(&registry, budget)?.set(memory.limit() as i64);
        let used = Opts::new(
            "camo_memory_used_bytes",
            "What draws on the budget, by use.",
        );
        let metrics = Self {
            responses: counters(
                "camo_responses_total",
                "Requests, scrapes aside.",
                &["code", "method"],
            )?,
            successful_gets: OnceLock::new(),
            duration: histogram(
                "camo_response_duration_seconds",
                "Time to the last byte.",
                seconds(),
            )?,
            size: histogram("camo_response_size_bytes", "Bytes in each body.", sizes)?,
            length_exceeded: counter(
                "camo_proxy_content_length_exceeded_total",
                "Declared lengths over --max-size.",
            )?,
            failed: counter(
                "camo_proxy_reponses_failed_total",
                "Bodies that the origin or the client broke off.",
            )?,
            truncated: counter(
                "camo_proxy_reponses_truncated_total",
                "Bodies that outgrew --max-size.",
            )?,
            refusals: counters(
                "camo_proxy_refusals_total",
                "Requests refused, by reason.",
                &["reason"],
            )?,
            would_refuse: counter(
                "camo_proxy_would_refuse_total",
                "Requests that a report-only list would have refused.",
            )?,
            in_flight: register(
                &registry,
                IntGauge::new("camo_proxy_requests_in_flight", "Requests being served.")?,
            )?,
            origin_latency: histogram(
                "camo_proxy_origin_duration_seconds",
                "Time to an origin's final headers.",
                seconds(),
            )?,
            reloads: ReloadMetrics::new(&registry)?,
            dropped_log_lines,
            memory,
            memory_used: register(&registry, IntGaugeVec::new(used, &["use"])?)?,
            registry,
        };
        // A series that starts at zero lets `increase` see its first event.
        for reason in Refusal::reasons() {
            metrics.refusals.get_metric_with_label_values(&[reason])?;
        }
        Ok(metrics)
    }

    /// Registers a metric that a stage keeps for itself, if metrics are on.
    pub(crate) fn adopt<C: Collector + Clone + 'static>(
        metrics: Option<&Self>,
        collector: C,
    ) -> prometheus::Result<C> {
        match metrics {
            Some(metrics) => register(&metrics.registry, collector),
            None => Ok(collector),
        }
    }

    pub(crate) fn as_text(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.gather())
            .unwrap_or_default()
    }

    /// Each counter and gauge, summed over its labels. Go's page shows the command line,
    /// key and all; this one does not.
    pub(crate) fn as_json(&self) -> String {
        let mut page = serde_json::Map::from_iter([("version".into(), VERSION.into())]);
        for family in self.gather() {
            let series = family.get_metric().iter();
            let sum: f64 = match family.get_field_type() {
                MetricType::COUNTER => series.map(|one| one.get_counter().get_value()).sum(),
                MetricType::GAUGE => series.map(|one| one.get_gauge().get_value()).sum(),
                _ => continue,
            };
            page.insert(family.name().into(), sum.into());
        }
        format!("{:#}\n", serde_json::Value::from(page))
    }

    pub(super) fn begin(&self) {
        self.in_flight.inc();
    }

    pub(super) fn end(&self, summary: &RequestSummary, duration: Duration) {
        self.count_response(summary);
        self.duration.observe(duration.as_secs_f64());
        self.size.observe(summary.bytes as f64);
        if let Some(latency) = summary.origin_latency {
            self.origin_latency.observe(latency.as_secs_f64());
        }
        match &summary.outcome {
            RequestOutcome::Refused(refusal) => {
                count(&self.refusals, &[refusal.reason()]);
                self.length_exceeded
                    .inc_by(u64::from(matches!(refusal, Refusal::TooLarge(_))));
            }
            RequestOutcome::Aborted(Refusal::TooLarge(_)) => self.truncated.inc(),
            RequestOutcome::Aborted(_) => self.failed.inc(),
            RequestOutcome::ClientLeft if summary.origin_latency.is_some() => self.failed.inc(),
            RequestOutcome::ClientLeft | RequestOutcome::Served => {}
        }
        self.in_flight.dec();
    }

    fn count_response(&self, RequestSummary { status, method, .. }: &RequestSummary) {
        let find = || {
            let labels = [&status.to_string(), method_label(method)];
            self.responses.get_metric_with_label_values(&labels).ok()
        };
        match (status, method) {
            (200, &Method::GET) => self
                .successful_gets
                .get_or_init(find)
                .iter()
                .for_each(IntCounter::inc),
            _ => find().iter().for_each(IntCounter::inc),
        }
    }

    fn gather(&self) -> Vec<MetricFamily> {
        for &purpose in Use::VARIANTS {
            let label: &str = purpose.into();
            if let Ok(gauge) = self.memory_used.get_metric_with_label_values(&[label]) {
                gauge.set(self.memory.used(purpose) as i64);
            }
        }
        let mut families = self.registry.gather();
        let dropped = self.dropped_log_lines.as_ref();
        families.extend(process::sample(
            "camo_log_lines_dropped_total",
            "Log lines that found the queue full.",
            dropped.map_or(0, |count| count.load(Relaxed)) as f64,
        ));
        families.extend(process::gather());
        families
    }
}

/// The `method` label. Unknown methods share one, so that a client cannot create series.
fn method_label(method: &Method) -> &'static str {
    let known = [
        "get", "head", "post", "put", "delete", "connect", "options", "notify", "trace", "patch",
    ];
    known
        .into_iter()
        .find(|name| name.eq_ignore_ascii_case(method.as_str()))
        .unwrap_or("unknown")
}

/// The options of `camo_build_info`. To Prometheus an empty label is an absent one, so an unset one
/// is left out.
fn build_info() -> Opts {
    let mut labels = HashMap::from([("version".to_owned(), VERSION.to_owned())]);
    for (label, variable) in [
        ("version", "APP_INFO_VERSION"),
        ("revision", "APP_INFO_REVISION"),
        ("branch", "APP_INFO_BRANCH"),
        ("buildDate", "APP_INFO_BUILD_DATE"),
    ] {
        let value = env::var(variable).ok().filter(|value| !value.is_empty());
        labels.extend(value.map(|value| (label.to_owned(), value)));
    }
    Opts::new(
        "camo_build_info",
        "Always 1; the labels describe the build.",
    )
    .const_labels(labels)
}
