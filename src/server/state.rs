//! The server's settings, and what all of its connections share.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connections::{ConnectionLimiter, Timeouts};
use super::listeners::{ListenSettings, ServerCertificate};
use crate::proxy::Proxy;

pub(crate) struct Settings {
    pub(crate) listen: ListenSettings,
    pub(crate) certificate: Option<Arc<ServerCertificate>>,
    pub(crate) keep_alive: bool,
    pub(crate) timeouts: Timeouts,
    pub(crate) reload_interval: Option<Duration>,
    pub(crate) shutdown_delay: Duration,
    pub(crate) shutdown_timeout: Duration,
}

/// What every connection shares.
pub(super) struct Server {
    pub(super) proxy: Proxy,
    pub(super) settings: Settings,
    pub(super) limiter: ConnectionLimiter,
    /// Tells readers on TLS where HTTP/3 is.
    pub(super) alt_svc: Option<HeaderValue>,
    /// Closes the listeners, and each connection once it is idle.
    pub(super) stop: CancellationToken,
    /// Ends what has outlasted the shutdown, where dropping it would not tell the reader.
    pub(super) abort: CancellationToken,
    pub(super) tasks: TaskTracker,
}
