//! The `process_*` metrics of Go's client. The prometheus crate's own collector counts CPU
//! time in whole seconds, which makes its rate useless.

use std::fs;

use procfs::process::Process;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{Counter, Gauge};
use rlimit::Resource;

/// The process's metrics, without any that cannot be read.
pub(super) fn gather() -> impl Iterator<Item = MetricFamily> {
    let process = Process::myself().ok();
    let stat = process.as_ref().and_then(|process| process.stat().ok());
    let stat = stat.as_ref();
    let seconds = |ticks: u64| ticks as f64 / procfs::ticks_per_second() as f64;
    let limit = |resource: Resource| resource.get_soft().ok().map(|limit| limit as f64);
    let boot_time = procfs::boot_time_secs().ok();
    let netstat = fs::read_to_string("/proc/self/net/netstat").unwrap_or_default();
    [
        (
            "process_cpu_seconds_total",
            "User and system CPU time.",
            stat.map(|stat| seconds(stat.utime + stat.stime)),
        ),
        (
            "process_start_time_seconds",
            "The start, in Unix time.",
            stat.zip(boot_time)
                .map(|(stat, boot)| boot as f64 + seconds(stat.starttime)),
        ),
        (
            "process_resident_memory_bytes",
            "Resident memory.",
            stat.map(|stat| (stat.rss * procfs::page_size()) as f64),
        ),
        (
            "process_virtual_memory_bytes",
            "Virtual memory.",
            stat.map(|stat| stat.vsize as f64),
        ),
        (
            "process_virtual_memory_max_bytes",
            "The limit on virtual memory.",
            limit(Resource::AS),
        ),
        (
            "process_open_fds",
            "Open file descriptors.",
            process
                .and_then(|process| process.fd_count().ok())
                .map(|count| count as f64),
        ),
        (
            "process_max_fds",
            "The limit on open file descriptors.",
            limit(Resource::NOFILE),
        ),
        (
            "process_network_receive_bytes_total",
            "Bytes received in this network namespace.",
            ip_counter(&netstat, "InOctets"),
        ),
        (
            "process_network_transmit_bytes_total",
            "Bytes sent in this network namespace.",
            ip_counter(&netstat, "OutOctets"),
        ),
    ]
    .into_iter()
    .filter_map(|(name, help, value)| sample(name, help, value?))
}

/// A value that is kept elsewhere: a counter if its name ends in `_total`, else a gauge.
pub(super) fn sample(name: &str, help: &str, value: f64) -> Option<MetricFamily> {
    if name.ends_with("_total") {
        Counter::new(name, help)
            .ok()
            .inspect(|counter| counter.inc_by(value))?
            .collect()
            .pop()
    } else {
        Gauge::new(name, help)
            .ok()
            .inspect(|gauge| gauge.set(value))?
            .collect()
            .pop()
    }
}

/// A counter from `/proc/net/netstat`, which has a line of names and then a line of values.
fn ip_counter(netstat: &str, wanted: &str) -> Option<f64> {
    let mut rows = netstat
        .lines()
        .filter(|line| line.starts_with("IpExt:"))
        .map(str::split_whitespace);
    let (_, value) = rows
        .next()?
        .zip(rows.next()?)
        .find(|(name, _)| *name == wanted)?;
    value.parse().ok()
}
