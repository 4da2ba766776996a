//! What became of one request. It is counted and logged when its record is dropped, so
//! that happens once, however the request ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use tracing::{debug, info};
use url::Url;

use super::Telemetry;
use crate::refusal::Refusal;
use crate::target::Target;

/// nginx's status for a reader who left before the answer.
const READER_LEFT: u16 = 499;

/// Holds nothing while metrics and the access log are off.
#[derive(Default)]
pub(crate) struct Record(Option<Box<Open>>);

struct Open {
    telemetry: Arc<Telemetry>,
    began: Instant,
    facts: Facts,
}

pub(super) struct Facts {
    pub(super) method: Method,
    pub(super) status: u16,
    pub(super) bytes: u64,
    pub(super) origin_latency: Option<Duration>,
    pub(super) ending: Ending,
    url: Option<Url>,
}

#[derive(PartialEq)]
pub(super) enum Ending {
    Served,
    Refused(Refusal),
    /// The body broke off after the head had gone out.
    Aborted(Refusal),
    ReaderLeft,
}

impl Record {
    pub(super) fn open(telemetry: Arc<Telemetry>, method: Method) -> Self {
        if let Some(metrics) = &telemetry.metrics {
            metrics.begin();
        }
        let facts = Facts {
            method,
            status: READER_LEFT,
            bytes: 0,
            origin_latency: None,
            ending: Ending::ReaderLeft,
            url: None,
        };
        Self(Some(Box::new(Open {
            telemetry,
            began: Instant::now(),
            facts,
        })))
    }

    pub(crate) fn target(&mut self, target: &Target) {
        debug!(url = %target.without_credentials(), "signed client url");
        if let Some(open) = self.0.as_mut().filter(|open| open.telemetry.access_log) {
            open.facts.url = Some(target.without_credentials());
        }
    }

    /// The request's age will do: unless the CPU is saturated, a fetch starts in microseconds.
    pub(crate) fn origin_answered(&mut self) {
        if let Some(open) = &mut self.0 {
            open.facts.origin_latency = Some(open.began.elapsed());
        }
    }

    pub(crate) fn refused(&mut self, refusal: Refusal) {
        self.note(|facts| facts.ending = Ending::Refused(refusal));
    }

    pub(crate) fn answered(&mut self, status: StatusCode) {
        self.note(|facts| facts.status = status.as_u16());
    }

    pub(crate) fn sent(&mut self, bytes: usize) {
        self.note(|facts| facts.bytes += bytes as u64);
    }

    pub(crate) fn aborted(&mut self, cause: &Refusal) {
        self.note(|facts| facts.ending = Ending::Aborted(cause.clone()));
    }

    pub(crate) fn completed(&mut self) {
        self.note(|facts| {
            if facts.ending == Ending::ReaderLeft {
                facts.ending = Ending::Served;
            }
        });
    }

    fn note(&mut self, change: impl FnOnce(&mut Facts)) {
        if let Some(open) = &mut self.0 {
            change(&mut open.facts);
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let duration = self.began.elapsed();
        if let Some(metrics) = &self.telemetry.metrics {
            metrics.end(&self.facts, duration);
        }
        if self.telemetry.access_log {
            log_access(&self.facts, duration);
        }
    }
}

fn log_access(facts: &Facts, duration: Duration) {
    let (outcome, refusal) = match &facts.ending {
        Ending::Served => ("served", None),
        Ending::Refused(refusal) => ("refused", Some(refusal)),
        Ending::Aborted(refusal) => ("aborted", Some(refusal)),
        Ending::ReaderLeft => ("reader_left", None),
    };
    info!(
        method = %facts.method,
        status = facts.status,
        bytes = facts.bytes,
        seconds = format_args!("{:.6}", duration.as_secs_f64()),
        url = facts.url.as_ref().map(Url::as_str),
        outcome,
        reason = refusal.map(Refusal::reason),
        cause = refusal.map(tracing::field::display),
        "request"
    );
}
