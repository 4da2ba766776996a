//! The endpoints for load balancers and for Prometheus.

use std::sync::atomic::{AtomicBool, Ordering};

use http::request::Parts;
use http::{Response, StatusCode};

use super::body::Content;
use super::responder;
use crate::telemetry::Telemetry;
use crate::util::path::segments;

/// The handler of `/healthcheck`, `/status`, `/metrics` and `/debug/vars`.
pub(crate) struct ServiceEndpoints {
    /// Whether the listeners for clients serve the metrics, or only a listener of their own.
    pub(crate) metrics_are_public: bool,
    pub(crate) debug_vars: bool,
    /// Set when the process is about to stop, so that load balancers turn away from it.
    pub(crate) is_draining: AtomicBool,
}

/// A path at which no image is served.
enum Endpoint {
    Healthcheck,
    /// The health check of node camo.
    Status,
    Metrics,
    DebugVars,
}

/// Whether a path is that of one of the [`ServiceEndpoints`].
pub(crate) fn is_service_path(path: &str) -> bool {
    Endpoint::of(path).is_some()
}

impl Endpoint {
    fn of(path: &str) -> Option<Self> {
        let mut segments = segments(path);
        let endpoint = match segments.next()? {
            "healthcheck" => Self::Healthcheck,
            "status" => Self::Status,
            "metrics" => Self::Metrics,
            "debug" if segments.next() == Some("vars") => Self::DebugVars,
            _ => return None,
        };
        match segments.next() {
            None => Some(endpoint),
            Some(_) => None,
        }
    }
}

impl ServiceEndpoints {
    pub(super) fn health(&self, request: &Parts) -> Option<Response<Content>> {
        let response = match Endpoint::of(request.uri.path())? {
            Endpoint::Metrics | Endpoint::DebugVars => return None,
            _ if self.is_draining.load(Ordering::Relaxed) => {
                responder::empty(StatusCode::SERVICE_UNAVAILABLE)
            }
            Endpoint::Status => {
                responder::fixed(StatusCode::OK, responder::PLAIN_TEXT, "ok".into())
            }
            Endpoint::Healthcheck => responder::empty(StatusCode::OK),
        };
        Some(response)
    }

    pub(super) fn scrape(
        &self,
        request: &Parts,
        telemetry: &Telemetry,
    ) -> Option<Response<Content>> {
        let metrics = telemetry.metrics.as_ref()?;
        let (content_type, page) = match Endpoint::of(request.uri.path())? {
            Endpoint::Metrics => (
                "text/plain; version=0.0.4; charset=utf-8",
                metrics.as_text(),
            ),
            Endpoint::DebugVars if self.debug_vars => {
                ("application/json; charset=utf-8", metrics.as_json())
            }
            _ => return None,
        };
        Some(responder::fixed(StatusCode::OK, content_type, page.into()))
    }
}
