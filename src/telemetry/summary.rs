//! What is known of one request, for the metrics and the access log.

use std::time::Duration;

use http::Method;
use url::Url;

use crate::refusal::Refusal;

/// The facts about a request that are counted and logged.
pub(super) struct RequestSummary {
    pub(super) method: Method,
    pub(super) status: u16,
    pub(super) bytes: u64,
    pub(super) origin_latency: Option<Duration>,
    pub(super) outcome: RequestOutcome,
    pub(super) url: Option<Url>,
    /// Only of a request that led to no URL.
    pub(super) path: Option<String>,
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
