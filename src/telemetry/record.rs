//! What became of one request. It is counted, and given its line of `--access-log`, when its record is
//! dropped. So that happens once, however the request ends.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use http::header::REFERER;
use http::request::Parts;
use http::{Method, StatusCode};
use strum::{EnumString, IntoStaticStr};
use tracing::{debug, info, warn};
use url::Url;

use super::{Metrics, ReloadKind};
use crate::net::{host, urls};
use crate::refusal::Refusal;
use crate::signature::KeyId;
use crate::target::Target;
use crate::util::BoxError;

/// The status that is recorded for a client that left before the response, as in nginx.
const CLIENT_CLOSED_REQUEST: u16 = 499;
/// The limit on a redirect's URL in a failure that the cache may remember, in bytes.
const MAX_SHARED_URL_LENGTH: usize = 300;

/// Where requests are recorded: the metrics and the access log, if they are on.
pub(crate) struct Telemetry {
    pub(crate) metrics: Option<Metrics>,
    pub(crate) access_log: bool,
}

impl Telemetry {
    /// Counts and logs the outcome of a reload, if there was one. True if something new is in force.
    pub(crate) fn record_reload(
        &self,
        what: ReloadKind,
        outcome: Option<Result<(), BoxError>>,
    ) -> bool {
        let Some(outcome) = outcome else {
            return false;
        };
        if let Some(metrics) = &self.metrics {
            metrics.reloads.record(what, outcome.is_err());
        }
        if let Err(failure) = &outcome {
            for cause in format!("{failure:#}").lines() {
                warn!("Reload failed, keeping the old {what}: {cause}");
            }
        }
        outcome.is_ok()
    }

    pub(crate) fn begin(self: &Arc<Self>, request: &Parts) -> RequestRecord {
        if self.metrics.is_none() && !self.access_log {
            return RequestRecord::default();
        }
        if let Some(metrics) = &self.metrics {
            metrics.in_flight.inc();
        }
        let mut record = RequestRecord(Some(Box::new(OpenRecord {
            telemetry: Arc::clone(self),
            began: Instant::now(),
            method: request.method.clone(),
            status: CLIENT_CLOSED_REQUEST,
            bytes: 0,
            outcome: Outcome::ClientLeft,
            trail: Trail::default(),
            trial: None,
            facts: LoggedFacts::default(),
        })));
        record.note_for_log(|facts| facts.referer = referring_host(request));
        record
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
    method: Method,
    status: u16,
    bytes: u64,
    outcome: Outcome,
    trail: Trail,
    trial: Option<TrialOutcome>,
    facts: LoggedFacts,
}

/// The facts about a request that are logged, and not counted. Without the access log there are none.
#[derive(Default)]
struct LoggedFacts {
    url: Option<Url>,
    /// Only of a request that led to no URL.
    path: Option<String>,
    cache: Option<CacheVerdict>,
    key: Option<KeyId>,
    /// Where another's fetch ended, whose failure this request was given.
    shared_redirect: Option<Arc<str>>,
    /// The host alone, since a page's path can tell who read what.
    referer: Option<String>,
}

/// How a request ended.
#[derive(PartialEq)]
enum Outcome {
    Served,
    Refused(Refusal),
    /// The body broke off after the headers had gone out.
    Aborted(Refusal),
    ClientLeft,
}

/// What the cache did with a request.
#[derive(Clone, Copy, EnumString, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum CacheVerdict {
    Hit,
    Stale,
    Collapsed,
    Revalidated,
    Miss,
    Paused,
}

impl CacheVerdict {
    /// Whether no origin sent a body for the request.
    pub(crate) fn is_saving(self) -> bool {
        !matches!(self, Self::Miss | Self::Paused)
    }
}

impl RequestRecord {
    pub(crate) fn target(&mut self, target: &Target) {
        debug!(url = %target.without_credentials(), "signed client url");
        self.note_for_log(|facts| facts.url = Some(target.without_credentials()));
    }

    pub(crate) fn on_trial(&mut self, outcome: Option<&TrialOutcome>) {
        self.note(|open| open.trial = outcome.cloned());
    }

    pub(crate) fn shares(&mut self, failure: &SharedFailure) {
        self.note_for_log(|facts| facts.shared_redirect.clone_from(&failure.redirect));
        if let Some(open) = &self.0
            && let Some(own) = &open.trial
            && let Some(objection) = objection(failure.trial.as_ref())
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
        self.note(|open| redirects.clone_into(&mut open.trail.redirects));
    }

    /// Notes the path of a request that has no target. `path` is called only for the access log.
    pub(crate) fn path(&mut self, path: impl FnOnce() -> String) {
        self.note_for_log(|facts| facts.path = Some(path()));
    }

    pub(crate) fn key(&mut self, key: KeyId) {
        self.note_for_log(|facts| facts.key = Some(key));
    }

    pub(crate) fn cache(&mut self, verdict: CacheVerdict) {
        self.note_for_log(|facts| facts.cache = Some(verdict));
    }

    pub(crate) fn refused(&mut self, refusal: Refusal) {
        self.note(|open| open.outcome = Outcome::Refused(refusal));
    }

    pub(crate) fn responded(&mut self, status: StatusCode) {
        self.note(|open| open.status = status.as_u16());
    }

    pub(crate) fn sent(&mut self, bytes: usize) {
        self.note(|open| open.bytes += bytes as u64);
    }

    pub(crate) fn aborted(&mut self, cause: &Refusal) {
        self.note(|open| open.outcome = Outcome::Aborted(cause.clone()));
    }

    pub(crate) fn completed(&mut self) {
        self.note(|open| {
            if open.outcome == Outcome::ClientLeft {
                open.outcome = Outcome::Served;
            }
        });
    }

    fn note(&mut self, change: impl FnOnce(&mut OpenRecord)) {
        if let Some(open) = &mut self.0 {
            change(open);
        }
    }

    fn note_for_log(&mut self, change: impl FnOnce(&mut LoggedFacts)) {
        if let Some(open) = &mut self.0
            && open.telemetry.access_log
        {
            change(&mut open.facts);
        }
    }
}

impl Drop for OpenRecord {
    fn drop(&mut self) {
        let duration = self.began.elapsed();
        let objection = objection(self.trial.as_ref());
        if let Some(metrics) = &self.telemetry.metrics {
            if objection.is_some() {
                metrics.would_refuse.inc();
            }
            self.count(metrics, duration);
        }
        if self.telemetry.access_log {
            self.log(objection, duration);
        }
    }
}

impl OpenRecord {
    fn count(&self, metrics: &Metrics, duration: Duration) {
        metrics.count_response(&self.method, self.status);
        metrics.duration.observe(duration.as_secs_f64());
        metrics.size.observe(self.bytes as f64);
        if let Some(responded_at) = self.trail.responded_at {
            // The request's age will do: unless the CPU is saturated, a fetch starts in microseconds.
            let latency = responded_at - self.began;
            metrics.origin_latency.observe(latency.as_secs_f64());
        }
        match &self.outcome {
            Outcome::Refused(refusal) => metrics.count_refusal(refusal),
            Outcome::Aborted(Refusal::TooLarge(_)) => metrics.truncated.inc(),
            Outcome::Aborted(_) => metrics.failed.inc(),
            Outcome::ClientLeft if self.trail.responded_at.is_some() => metrics.failed.inc(),
            Outcome::ClientLeft | Outcome::Served => {}
        }
        metrics.in_flight.dec();
    }

    /// Writes the line of the access log. `camod report` reads it back, so its keys and values must not
    /// change.
    fn log(&self, objection: Option<&WouldRefuse>, duration: Duration) {
        let facts = &self.facts;
        let (outcome, refusal) = match &self.outcome {
            Outcome::Served => ("served", None),
            Outcome::Refused(refusal) => ("refused", Some(refusal)),
            Outcome::Aborted(refusal) => ("aborted", Some(refusal)),
            Outcome::ClientLeft => ("reader_left", None),
        };
        let own_redirect = match refusal {
            // That hop may never have been admitted.
            Some(Refusal::Redirect { to, .. }) if host::in_text(to).is_some() => Some(to.clone()),
            _ => self.trail.end(),
        };
        info!(
            method = self.method.as_str(),
            status = self.status,
            bytes = self.bytes,
            seconds = format_args!("{}.{:06}", duration.as_secs(), duration.subsec_micros()),
            url = facts.url.as_ref().map(Url::as_str),
            path = facts.path,
            outcome,
            reason = refusal.map(Refusal::reason),
            cause = refusal.map(tracing::field::display),
            redirect = own_redirect.as_deref().or(facts.shared_redirect.as_deref()),
            cache = facts.cache.map(<&str>::from),
            referer = facts.referer,
            key = facts.key.as_ref().map(KeyId::as_str),
            would_refuse = objection.map(|objection| &objection.cause),
            would_refuse_host = objection.map(|objection| &objection.host),
            "request"
        );
    }
}

fn referring_host(request: &Parts) -> Option<String> {
    let page = str::from_utf8(request.headers.get(REFERER)?.as_bytes()).ok()?;
    Some(host::in_text(page)?.to_ascii_lowercase())
}

/// How far a fetch has come, which is known even if it fails.
#[derive(Default)]
pub(crate) struct Trail {
    /// The target that each redirect led to.
    pub(crate) redirects: Vec<Target>,
    /// When the final headers came.
    pub(crate) responded_at: Option<Instant>,
}

impl Trail {
    /// The URL that was asked last, in a fetch that began at `first`.
    pub(crate) fn last_url<'a>(&'a self, first: &'a Url) -> &'a Url {
        self.redirects.last().map_or(first, Target::url)
    }

    /// Where the redirects ended, as it may be logged.
    fn end(&self) -> Option<String> {
        Some(urls::without_secrets(self.redirects.last()?.url()))
    }
}

/// Why a `report-only:` list would have refused a request, and at which host.
#[derive(Clone)]
pub(crate) struct WouldRefuse {
    pub(crate) cause: String,
    pub(crate) host: String,
}

/// The first objection of the lists on trial to a request. All of its hops share it, whoever fetches them.
pub(crate) type TrialOutcome = Arc<OnceLock<WouldRefuse>>;

fn objection(trial: Option<&TrialOutcome>) -> Option<&WouldRefuse> {
    trial?.get()
}

/// What a request takes over from another's fetch, whose failure it is given.
#[derive(Clone, Default)]
pub(crate) struct SharedFailure {
    redirect: Option<Arc<str>>,
    trial: Option<TrialOutcome>,
}

impl SharedFailure {
    pub(crate) fn of(trail: &Trail, trial: Option<&TrialOutcome>) -> Self {
        let cut = |url: String| url.get(..MAX_SHARED_URL_LENGTH).unwrap_or(&url).into();
        Self {
            redirect: trail.end().map(cut),
            trial: trial.filter(|outcome| outcome.get().is_some()).cloned(),
        }
    }

    /// About the bytes that it holds outside itself.
    pub(crate) fn cost(&self) -> usize {
        let mut cost = self.redirect.as_deref().map_or(0, str::len);
        if let Some(objection) = objection(self.trial.as_ref()) {
            cost += 2 * size_of_val(objection) + objection.cause.len() + objection.host.len();
        }
        cost
    }
}
