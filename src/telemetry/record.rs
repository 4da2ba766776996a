//! What became of one request. It is counted and logged when its record is dropped, so
//! that happens once, however the request ends.

use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use http::request::Parts;
use tracing::debug;

use super::access_log::{CacheVerdict, LoggedFacts};
use super::metrics::{Metrics, RequestOutcome, RequestSummary};
use super::trail::{SharedFailure, Trail, TrialOutcome};
use crate::refusal::Refusal;
use crate::signature::KeyId;
use crate::target::Target;

/// The status that is recorded for a client that left before the response, as in nginx.
const CLIENT_CLOSED_REQUEST: u16 = 499;

/// Where requests are recorded: the metrics and the access log, if they are on.
pub(crate) struct Telemetry {
    pub(crate) metrics: Option<Metrics>,
    pub(crate) access_log: bool,
}

impl Telemetry {
    pub(crate) fn begin(self: &Arc<Self>, request: &Parts) -> RequestRecord {
        if self.metrics.is_some() || self.access_log {
            RequestRecord::open(Arc::clone(self), request)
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
    trail: Trail,
    trial: Option<TrialOutcome>,
    /// `None` without the access log.
    facts: Option<LoggedFacts>,
}

impl RequestRecord {
    fn open(telemetry: Arc<Telemetry>, request: &Parts) -> Self {
        if let Some(metrics) = &telemetry.metrics {
            metrics.begin();
        }
        let summary = RequestSummary {
            method: request.method.clone(),
            status: CLIENT_CLOSED_REQUEST,
            bytes: 0,
            origin_latency: None,
            outcome: RequestOutcome::ClientLeft,
        };
        Self(Some(Box::new(OpenRecord {
            facts: (telemetry.access_log).then(|| LoggedFacts::of(&request.headers)),
            trail: Trail::default(),
            trial: None,
            telemetry,
            began: Instant::now(),
            summary,
        })))
    }

    pub(crate) fn target(&mut self, target: &Target) {
        debug!(url = %target.without_credentials(), "signed client url");
        self.log(|facts| facts.url = Some(target.without_credentials()));
    }

    pub(crate) fn on_trial(&mut self, outcome: Option<&TrialOutcome>) {
        if let Some(open) = &mut self.0 {
            open.trial = outcome.cloned();
        }
    }

    pub(crate) fn shares(&mut self, failure: &SharedFailure) {
        self.log(|facts| facts.shared_redirect.clone_from(&failure.redirect));
        if let Some(own) = self.0.as_ref().and_then(|open| open.trial.as_ref())
            && let Some(objection) = failure.trial.as_ref().and_then(|it| it.get())
        {
            own.get_or_init(|| objection.clone());
        }
    }

    /// Where the request's own fetch notes its progress.
    pub(crate) fn trail(&mut self) -> Option<&mut Trail> {
        Some(&mut self.0.as_mut()?.trail)
    }

    /// Notes the redirects that a response came by, whoever fetched it.
    pub(crate) fn redirected(&mut self, redirects: &[Target]) {
        if let Some(trail) = self.trail() {
            redirects.clone_into(&mut trail.redirects);
        }
    }

    /// Notes the path of a request that has no target. `path` is called only for the access log.
    pub(crate) fn path(&mut self, path: impl FnOnce() -> String) {
        self.log(|facts| facts.path = Some(path()));
    }

    pub(crate) fn key(&mut self, key: KeyId) {
        self.log(|facts| facts.key = Some(key));
    }

    pub(crate) fn cache(&mut self, verdict: CacheVerdict) {
        self.log(|facts| facts.cache = Some(verdict));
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

    fn log(&mut self, change: impl FnOnce(&mut LoggedFacts)) {
        if let Some(facts) = self.0.as_mut().and_then(|open| open.facts.as_mut()) {
            change(facts);
        }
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
        let trial = self.trial.as_ref().and_then(|outcome| outcome.get());
        if let Some(metrics) = &self.telemetry.metrics {
            // The request's age will do: unless the CPU is saturated, a fetch starts in microseconds.
            self.summary.origin_latency = self.trail.responded_at.map(|time| time - self.began);
            trial.inspect(|_| metrics.would_refuse.inc());
            metrics.end(&self.summary, duration);
        }
        if let Some(facts) = &self.facts {
            facts.log(&self.summary, &self.trail, trial, duration);
        }
    }
}
