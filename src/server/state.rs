//! The server's settings, and what all of its connections share.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connections::{ConnectionLimiter, Lobby, Timeouts};
use super::listeners::{ListenSettings, ServerCertificate};
use crate::proxy::Proxy;
use crate::subscriptions::RuleSources;

/// The operator's choices for the server.
pub(crate) struct Settings {
    pub(crate) listen: ListenSettings,
    pub(crate) certificate: Option<Arc<ServerCertificate>>,
    pub(crate) keep_alive: bool,
    /// `None` for what the open-file limit allows.
    pub(crate) max_connections: Option<usize>,
    pub(crate) timeouts: Timeouts,
    pub(crate) reload_interval: Option<Duration>,
    pub(crate) list_refresh: Option<Duration>,
    pub(crate) shutdown_delay: Duration,
    pub(crate) shutdown_timeout: Duration,
}

/// What all connections share.
pub(super) struct Server {
    pub(super) proxy: Proxy,
    pub(super) rule_sources: Arc<RuleSources>,
    pub(super) settings: Settings,
    pub(super) limiter: ConnectionLimiter,
    pub(super) lobby: Lobby,
    /// The limiter of `--metrics-listen`, which must respond however many clients there are. Its few
    /// connections are outside the budget.
    pub(super) private_limiter: ConnectionLimiter,
    /// The `Alt-Svc` header, which tells clients on TLS where HTTP/3 is.
    pub(super) alt_svc: Option<HeaderValue>,
    /// Closes the listeners, and each connection once it is idle.
    pub(super) stop: CancellationToken,
    /// Closes the QUIC connections that have outlasted the shutdown, since dropping them would not
    /// tell their clients.
    pub(super) abort: CancellationToken,
    pub(super) tasks: TaskTracker,
}
