//! Prometheus metrics. go-camo's names stay, misspellings included, for its dashboards.

use std::sync::atomic::Ordering::Relaxed;
use std::{env, fs};

use http::Method;
use procfs::process::Process;
use prometheus::core::Collector;
use prometheus::proto::{MetricFamily, MetricType};
use prometheus::{
    Counter, DEFAULT_BUCKETS, Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge,
    IntGaugeVec, Opts, Registry, Result, TextEncoder,
};
use rlimit::Resource;
use strum::{Display, IntoStaticStr, VariantArray, VariantNames};

use super::DroppedLines;
use crate::VERSION;
use crate::memory::{Memory, Use};
use crate::refusal::Refusal;

/// The registry, and the metrics that every proxy has.
pub(crate) struct Metrics {
    pub(crate) reloads: ReloadMetrics,
    pub(super) in_flight: IntGauge,
    pub(super) duration: Histogram,
    pub(super) size: Histogram,
    pub(super) origin_latency: Histogram,
    pub(super) failed: IntCounter,
    pub(super) truncated: IntCounter,
    pub(super) would_refuse: IntCounter,
    responses: IntCounterVec,
    refusals: IntCounterVec,
    length_exceeded: IntCounter,
    dropped_log_lines: DroppedLines,
    memory: Memory,
    memory_used: IntGaugeVec,
    registrar: Registrar,
}

impl Metrics {
    pub(crate) fn new(dropped_log_lines: Option<DroppedLines>, memory: Memory) -> Result<Self> {
        let add = Registrar::default();
        let sizes = prometheus::exponential_buckets(1024.0, 2.0, 10)?;
        add.collector(IntGauge::with_opts(build_info())?)?.set(1);
        let budget = add.gauge("camo_memory_budget_bytes", "The size of --memory.")?;
        budget.set(memory.limit() as i64);
        let metrics = Self {
            reloads: ReloadMetrics::new(&add)?,
            in_flight: add.gauge("camo_proxy_requests_in_flight", "Requests being served.")?,
            duration: add.histogram(
                "camo_response_duration_seconds",
                "Time to the last byte.",
                DEFAULT_BUCKETS,
            )?,
            size: add.histogram("camo_response_size_bytes", "Bytes in each body.", &sizes)?,
            origin_latency: add.histogram(
                "camo_proxy_origin_duration_seconds",
                "Time to an origin's final headers.",
                DEFAULT_BUCKETS,
            )?,
            failed: add.counter(
                "camo_proxy_reponses_failed_total",
                "Bodies that the origin or the client broke off.",
            )?,
            truncated: add.counter(
                "camo_proxy_reponses_truncated_total",
                "Bodies that outgrew --max-size.",
            )?,
            would_refuse: add.counter(
                "camo_proxy_would_refuse_total",
                "Requests that a report-only list would have refused.",
            )?,
            responses: add.counters(
                "camo_responses_total",
                "Requests, scrapes aside.",
                &["code", "method"],
            )?,
            refusals: add.counters(
                "camo_proxy_refusals_total",
                "Requests refused, by reason.",
                &["reason"],
            )?,
            length_exceeded: add.counter(
                "camo_proxy_content_length_exceeded_total",
                "Declared lengths over --max-size.",
            )?,
            dropped_log_lines: dropped_log_lines.unwrap_or_default(),
            memory,
            memory_used: add.gauges(
                "camo_memory_used_bytes",
                "What draws on the budget, by use.",
                &["use"],
            )?,
            registrar: add,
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
    ) -> Result<C> {
        match metrics {
            Some(metrics) => metrics.registrar.collector(collector),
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
        let mut page = serde_json::Map::new();
        page.insert("version".into(), VERSION.into());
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

    pub(super) fn count_response(&self, method: &Method, status: u16) {
        let labels = [&status.to_string(), method_label(method)];
        if let Ok(counter) = self.responses.get_metric_with_label_values(&labels) {
            counter.inc();
        }
    }

    pub(super) fn count_refusal(&self, refusal: &Refusal) {
        count(&self.refusals, refusal.reason());
        if matches!(refusal, Refusal::TooLarge(_)) {
            self.length_exceeded.inc();
        }
    }

    fn gather(&self) -> Vec<MetricFamily> {
        for &purpose in Use::VARIANTS {
            let used = self.memory.used(purpose);
            set(&self.memory_used, purpose.into(), used as i64);
        }
        let mut samples = Samples(self.registrar.0.gather());
        samples.add(
            "camo_log_lines_dropped_total",
            "Log lines that found the queue full.",
            Some(self.dropped_log_lines.load(Relaxed) as f64),
        );
        samples.add_process();
        samples.0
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
    let help = "Always 1; the labels describe the build.";
    let mut options = Opts::new("camo_build_info", help).const_label("version", VERSION);
    for (label, variable) in [
        ("version", "APP_INFO_VERSION"),
        ("revision", "APP_INFO_REVISION"),
        ("branch", "APP_INFO_BRANCH"),
        ("buildDate", "APP_INFO_BUILD_DATE"),
    ] {
        if let Ok(value) = env::var(variable)
            && !value.is_empty()
        {
            options = options.const_label(label, value);
        }
    }
    options
}

/// What a reload reads. A variant's name is a label, so it must not change.
#[derive(Clone, Copy, Display, IntoStaticStr, VariantNames)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum ReloadKind {
    Keys,
    Certificate,
    Rules,
    /// The downloads of lists, which fail apart from the rules that are built of them.
    Lists,
    Sites,
    RobotRules,
    RobotExceptions,
}

/// The metrics that tell whether what is in force is what the files say.
pub(crate) struct ReloadMetrics {
    succeeded: IntCounterVec,
    failed: IntCounterVec,
    is_stale: IntGaugeVec,
    rules: IntGauge,
    unsaved_lists: IntGauge,
}

impl ReloadMetrics {
    fn new(add: &Registrar) -> Result<Self> {
        let reloads = Self {
            succeeded: add.counters(
                "camo_reloads_total",
                "Reloads that came into force.",
                &["what"],
            )?,
            failed: add.counters(
                "camo_reload_failures_total",
                "Reloads that left the old state in force.",
                &["what"],
            )?,
            is_stale: add.gauges(
                "camo_reload_stale",
                "1 while the last reload has failed.",
                &["what"],
            )?,
            rules: add.gauge("camo_rules", "Rules in force.")?,
            unsaved_lists: add.gauge(
                "camo_list_copies_unsaved",
                "Lists whose latest download could not be written to --list-dir.",
            )?,
        };
        for what in ReloadKind::VARIANTS {
            reloads.succeeded.get_metric_with_label_values(&[what])?;
            reloads.failed.get_metric_with_label_values(&[what])?;
            reloads.is_stale.get_metric_with_label_values(&[what])?;
        }
        Ok(reloads)
    }

    pub(crate) fn record(&self, what: ReloadKind, has_failed: bool) {
        if has_failed {
            count(&self.failed, what.into());
        } else {
            count(&self.succeeded, what.into());
        }
        set(&self.is_stale, what.into(), has_failed.into());
    }

    pub(crate) fn set_unsaved_lists(&self, count: usize) {
        self.unsaved_lists.set(count.try_into().unwrap_or(i64::MAX));
    }

    pub(crate) fn set_rule_count(&self, count: usize) {
        self.rules.set(count.try_into().unwrap_or(i64::MAX));
    }
}

/// A registry that makes the metrics which it holds.
#[derive(Default)]
struct Registrar(Registry);

impl Registrar {
    fn collector<C: Collector + Clone + 'static>(&self, collector: C) -> Result<C> {
        self.0.register(Box::new(collector.clone()))?;
        Ok(collector)
    }

    fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.collector(IntCounter::new(name, help)?)
    }

    fn counters(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntCounterVec> {
        self.collector(IntCounterVec::new(Opts::new(name, help), labels)?)
    }

    fn gauge(&self, name: &str, help: &str) -> Result<IntGauge> {
        self.collector(IntGauge::new(name, help)?)
    }

    fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntGaugeVec> {
        self.collector(IntGaugeVec::new(Opts::new(name, help), labels)?)
    }

    fn histogram(&self, name: &str, help: &str, buckets: &[f64]) -> Result<Histogram> {
        let options = HistogramOpts::new(name, help).buckets(buckets.to_vec());
        self.collector(Histogram::with_opts(options)?)
    }
}

fn count(counters: &IntCounterVec, label: &str) {
    if let Ok(counter) = counters.get_metric_with_label_values(&[label]) {
        counter.inc();
    }
}

fn set(gauges: &IntGaugeVec, label: &str, value: i64) {
    if let Ok(gauge) = gauges.get_metric_with_label_values(&[label]) {
        gauge.set(value);
    }
}

/// The metrics of one scrape, to which values are added that are kept elsewhere.
struct Samples(Vec<MetricFamily>);

impl Samples {
    /// Adds a value, if it could be read: a counter if its name ends in `_total`, else a gauge.
    fn add(&mut self, name: &str, help: &str, value: Option<f64>) {
        let Some(value) = value else {
            return;
        };
        if name.ends_with("_total")
            && let Ok(counter) = Counter::new(name, help)
        {
            counter.inc_by(value);
            self.0.extend(counter.collect());
        } else if let Ok(gauge) = Gauge::new(name, help) {
            gauge.set(value);
            self.0.extend(gauge.collect());
        }
    }

    /// Adds the `process_*` metrics of Go's client. The prometheus crate's own collector counts CPU
    /// time in whole seconds, which makes its rate useless.
    fn add_process(&mut self) {
        let process = Process::myself().ok();
        if let Some(process) = &process
            && let Ok(stat) = process.stat()
        {
            let seconds = |ticks: u64| ticks as f64 / procfs::ticks_per_second() as f64;
            let cpu = seconds(stat.utime + stat.stime);
            let boot = procfs::boot_time_secs().ok();
            let start = boot.map(|boot| boot as f64 + seconds(stat.starttime));
            let resident = (stat.rss * procfs::page_size()) as f64;
            self.add(
                "process_cpu_seconds_total",
                "User and system CPU time.",
                Some(cpu),
            );
            self.add(
                "process_start_time_seconds",
                "The start, in Unix time.",
                start,
            );
            self.add(
                "process_resident_memory_bytes",
                "Resident memory.",
                Some(resident),
            );
            self.add(
                "process_virtual_memory_bytes",
                "Virtual memory.",
                Some(stat.vsize as f64),
            );
        }
        let limit = |resource: Resource| Some(resource.get_soft().ok()? as f64);
        let open_files = process.and_then(|process| process.fd_count().ok());
        let netstat = fs::read_to_string("/proc/self/net/netstat").unwrap_or_default();
        self.add(
            "process_virtual_memory_max_bytes",
            "The limit on virtual memory.",
            limit(Resource::AS),
        );
        self.add(
            "process_open_fds",
            "Open file descriptors.",
            open_files.map(|count| count as f64),
        );
        self.add(
            "process_max_fds",
            "The limit on open file descriptors.",
            limit(Resource::NOFILE),
        );
        self.add(
            "process_network_receive_bytes_total",
            "Bytes received in this network namespace.",
            ip_counter(&netstat, "InOctets"),
        );
        self.add(
            "process_network_transmit_bytes_total",
            "Bytes sent in this network namespace.",
            ip_counter(&netstat, "OutOctets"),
        );
    }
}

/// A counter from `/proc/net/netstat`, which has a line of names and then a line of values.
fn ip_counter(netstat: &str, wanted: &str) -> Option<f64> {
    let mut rows = netstat.lines().filter(|line| line.starts_with("IpExt:"));
    let names = rows.next()?.split_whitespace();
    let values = rows.next()?.split_whitespace();
    let (_, value) = names.zip(values).find(|(name, _)| *name == wanted)?;
    value.parse().ok()
}
