//! The line of `--access-log`. `camod report` reads it back, and its keys and values must not change.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::REFERER;
use strum::IntoStaticStr;
use tracing::info;
use url::Url;

use super::metrics::{RequestOutcome, RequestSummary};
use super::trail::{Trail, WouldRefuse};
use crate::net::host;
use crate::refusal::Refusal;
use crate::signature::KeyId;

/// The facts about a request that are logged, and not counted.
#[derive(Default)]
pub(super) struct LoggedFacts {
    pub(super) url: Option<Url>,
    /// Only of a request that led to no URL.
    pub(super) path: Option<String>,
    pub(super) cache: Option<CacheVerdict>,
    pub(super) key: Option<KeyId>,
    /// Where another's fetch ended, whose failure this request was given.
    pub(super) shared_redirect: Option<Arc<str>>,
    /// The host alone, since a page's path can tell who read what.
    referer: Option<String>,
}

/// What the cache did with a request.
#[derive(Clone, Copy, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum CacheVerdict {
    Hit,
    Stale,
    Collapsed,
    Revalidated,
    Miss,
    Paused,
}

/// A duration with six decimals. Formatting a float would cost a tenth of the line.
struct Seconds(Duration);

impl LoggedFacts {
    pub(super) fn of(request: &HeaderMap) -> Self {
        let page = request
            .get(REFERER)
            .and_then(|it| str::from_utf8(it.as_bytes()).ok());
        Self {
            referer: page.and_then(host::in_text).map(str::to_ascii_lowercase),
            ..Self::default()
        }
    }

    pub(super) fn log(
        &self,
        summary: &RequestSummary,
        trail: &Trail,
        trial: Option<&WouldRefuse>,
        duration: Duration,
    ) {
        let (outcome, refusal) = match &summary.outcome {
            RequestOutcome::Served => ("served", None),
            RequestOutcome::Refused(refusal) => ("refused", Some(refusal)),
            RequestOutcome::Aborted(refusal) => ("aborted", Some(refusal)),
            RequestOutcome::ClientLeft => ("reader_left", None),
        };
        let redirect = match refusal {
            // That hop may never have been admitted.
            Some(Refusal::Redirect { to, .. }) if host::in_text(to).is_some() => Some(to.clone()),
            _ => trail
                .end()
                .or_else(|| self.shared_redirect.as_deref().map(String::from)),
        };
        info!(
            method = summary.method.as_str(),
            status = summary.status,
            bytes = summary.bytes,
            seconds = %Seconds(duration),
            url = self.url.as_ref().map(Url::as_str),
            path = self.path,
            outcome,
            reason = refusal.map(Refusal::reason),
            cause = refusal.map(tracing::field::display),
            redirect,
            cache = self.cache.map(<&str>::from),
            referer = self.referer,
            key = self.key.as_ref().map(KeyId::as_str),
            would_refuse = trial.map(|it| &it.cause),
            would_refuse_host = trial.map(|it| &it.host),
            "request"
        );
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = itoa::Buffer::new();
        f.write_str(digits.format(self.0.as_secs()))?;
        f.write_str(".")?;
        // The leading 1 keeps the zeros.
        let micros = digits.format(1_000_000 + self.0.subsec_micros());
        f.write_str(micros.get(1..).unwrap_or_default())
    }
}
