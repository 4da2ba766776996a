//! The endpoints for load balancers and for Prometheus.

use std::sync::atomic::{AtomicBool, Ordering};

use http::request::Parts;
use http::{Response, StatusCode};

use super::body::Content;
use super::responder;
use crate::telemetry::Telemetry;
use crate::util::path::{is_route, segments};

/// The handler of `/healthcheck`, `/status`, `/metrics` and `/debug/vars`.
pub(crate) struct ServiceEndpoints {
    /// Whether the listeners for clients serve the metrics, or only a listener of their own.
    pub(crate) metrics_are_public: bool,
    pub(crate) debug_vars: bool,
    /// Set when the process is about to stop, so that load balancers turn away from it.
    pub(crate) is_draining: AtomicBool,
}

/// Whether a path is that of one of the [`ServiceEndpoints`].
pub(crate) fn is_service_path(path: &str) -> bool {
    let routes = ["/healthcheck", "/status", "/metrics", "/debug/vars"];
    routes.iter().any(|route| is_route(path, route))
}

impl ServiceEndpoints {
    pub(super) fn health(&self, request: &Parts) -> Option<Response<Content>> {
        let mut segments = segments(request.uri.path());
        let name = segments
            .next()
            .filter(|name| matches!(*name, "healthcheck" | "status"))?;
        segments.next().is_none().then(|| match name {
            _ if self.is_draining.load(Ordering::Relaxed) => {
                responder::empty(StatusCode::SERVICE_UNAVAILABLE)
            }
            // The health check of node camo.
            "status" => responder::fixed(StatusCode::OK, "text/plain; charset=utf-8", "ok".into()),
            _ => responder::empty(StatusCode::OK),
        })
    }

    pub(super) fn scrape(
        &self,
        request: &Parts,
        telemetry: &Telemetry,
    ) -> Option<Response<Content>> {
        let metrics = telemetry.metrics.as_ref()?;
        let (content_type, page) = match request.uri.path() {
            path if is_route(path, "/metrics") => (
                "text/plain; version=0.0.4; charset=utf-8",
                metrics.as_text(),
            ),
            path if is_route(path, "/debug/vars") && self.debug_vars => {
                ("application/json; charset=utf-8", metrics.as_json())
            }
            _ => return None,
        };
        Some(responder::fixed(StatusCode::OK, content_type, page.into()))
    }
}
