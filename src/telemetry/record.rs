//! What became of one request. It is counted and logged when its record is dropped, so
//! that happens once, however the request ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use tracing::{debug, info};
use url::Url;

use super::metrics::{Metrics, RequestOutcome, RequestSummary};
use crate::refusal::Refusal;
use crate::target::Target;

/// The status that is recorded for a client that left before the response, as in nginx.
const CLIENT_CLOSED_REQUEST: u16 = 499;

/// Where requests are recorded: the metrics and the access log, if they are on.
pub(crate) struct Telemetry {
    pub(crate) metrics: Option<Metrics>,
    pub(crate) access_log: bool,
}

impl Telemetry {
    pub(crate) fn begin(self: &Arc<Self>, method: &Method) -> RequestRecord {
        if self.metrics.is_some() || self.access_log {
            RequestRecord::open(Arc::clone(self), method.clone())
        } else {
            RequestRecord::default()
        }
    }
}

/// The record of one request, which is counted and logged when it is dropped. It holds nothing
/// while metrics and the access log are off.
#[derive(Default)]
pub(crate) struct RequestRecord(Option<Box<OpenRecord>>);

/// The content of a [`RequestRecord`] that will be reported.
struct OpenRecord {
    telemetry: Arc<Telemetry>,
    began: Instant,
    summary: RequestSummary,
}

impl RequestRecord {
    fn open(telemetry: Arc<Telemetry>, method: Method) -> Self {
        if let Some(metrics) = &telemetry.metrics {
            metrics.begin();
        }
        let summary = RequestSummary {
            method,
            status: CLIENT_CLOSED_REQUEST,
            bytes: 0,
            origin_latency: None,
            outcome: RequestOutcome::ClientLeft,
            url: None,
            path: None,
        };
        Self(Some(Box::new(OpenRecord {
            telemetry,
            began: Instant::now(),
            summary,
        })))
    }

    pub(crate) fn target(&mut self, target: &Target) {
        debug!(url = %target.without_credentials(), "signed client url");
        if let Some(open) = self.0.as_mut().filter(|open| open.telemetry.access_log) {
            open.summary.url = Some(target.without_credentials());
        }
    }

    /// Notes the origin's latency. The request's age will do for that: unless the CPU is saturated,
    /// a fetch starts in microseconds.
    pub(crate) fn origin_responded(&mut self) {
        if let Some(open) = &mut self.0 {
            open.summary.origin_latency = Some(open.began.elapsed());
        }
    }

    /// Notes the path of a request that has no target. `path` is called only for the access log.
    pub(crate) fn path(&mut self, path: impl FnOnce() -> String) {
        if let Some(open) = self.0.as_mut().filter(|open| open.telemetry.access_log) {
            open.summary.path = Some(path());
        }
    }

    pub(crate) fn refused(&mut self, refusal: Refusal) {
        self.note(|summary| summary.outcome = RequestOutcome::Refused(refusal));
    }

    pub(crate) fn responded(&mut self, status: StatusCode) {
        self.note(|summary| summary.status = status.as_u16());
    }

    pub(crate) fn sent(&mut self, bytes: usize) {
        self.note(|summary| summary.bytes += bytes as u64);
    }

    pub(crate) fn aborted(&mut self, cause: &Refusal) {
        self.note(|summary| summary.outcome = RequestOutcome::Aborted(cause.clone()));
    }

    pub(crate) fn completed(&mut self) {
        self.note(|summary| {
            if summary.outcome == RequestOutcome::ClientLeft {
                summary.outcome = RequestOutcome::Served;
            }
        });
    }

    fn note(&mut self, change: impl FnOnce(&mut RequestSummary)) {
        if let Some(open) = &mut self.0 {
            change(&mut open.summary);
        }
    }
}

impl Drop for OpenRecord {
    fn drop(&mut self) {
        let duration = self.began.elapsed();
        if let Some(metrics) = &self.telemetry.metrics {
            metrics.end(&self.summary, duration);
        }
        if self.telemetry.access_log {
            log_access(&self.summary, duration);
        }
    }
}

fn log_access(summary: &RequestSummary, duration: Duration) {
    let (outcome, refusal) = match &summary.outcome {
        RequestOutcome::Served => ("served", None),
        RequestOutcome::Refused(refusal) => ("refused", Some(refusal)),
        RequestOutcome::Aborted(refusal) => ("aborted", Some(refusal)),
        RequestOutcome::ClientLeft => ("reader_left", None),
    };
    info!(
        method = %summary.method,
        status = summary.status,
        bytes = summary.bytes,
        seconds = format_args!("{:.6}", duration.as_secs_f64()),
        url = summary.url.as_ref().map(Url::as_str),
        path = summary.path,
        outcome,
        reason = refusal.map(Refusal::reason),
        cause = refusal.map(tracing::field::display),
        "request"
    );
}
