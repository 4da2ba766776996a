//! The binary's server: everything between the network and the proxy's handler.
//!
//! The `runtime` opens the `listeners`, accepts connections and hands each to a worker. There,
//! `serve` speaks HTTP/1 or HTTP/2 on it, or `http3` speaks HTTP/3. The limits and timeouts of all
//! three are in `connections`.

mod connections;
pub(crate) mod http2;
#[cfg(feature = "quic")]
mod http3;
mod listeners;
mod runtime;
mod serve;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::proxy::Proxy;
pub(crate) use connections::Timeouts;
use connections::{ConnectionLimiter, Lobby};
pub(crate) use listeners::{ListenAddress, ListenSettings, ServerCertificate, socket_address};
pub(crate) use runtime::{Process, service_manager};

/// The operator's choices for the server.
pub(crate) struct Settings {
    pub(crate) listen: ListenSettings,
    pub(crate) certificate: Option<Arc<ServerCertificate>>,
    pub(crate) keep_alive: bool,
    /// `None` for what the open-file limit allows.
    pub(crate) max_connections: Option<usize>,
    pub(crate) timeouts: Timeouts,
    pub(crate) reload_interval: Option<Duration>,
    pub(crate) shutdown_delay: Duration,
    pub(crate) shutdown_timeout: Duration,
}

/// What all connections share.
pub(crate) struct Server {
    proxy: Proxy,
    settings: Settings,
    limiter: ConnectionLimiter,
    lobby: Lobby,
    /// The limiter of `--metrics-listen`, which must respond however many clients there are. Its few
    /// connections are outside the budget.
    private_limiter: ConnectionLimiter,
    /// The `Alt-Svc` header, which tells clients on TLS where HTTP/3 is.
    alt_svc: Option<HeaderValue>,
    /// Closes the listeners, and each connection once it is idle.
    stop: CancellationToken,
    /// Closes the QUIC connections that have outlasted the shutdown, since dropping them would not
    /// tell their clients.
    abort: CancellationToken,
    tasks: TaskTracker,
}

/// An error that keeps the server from starting.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {address} ({flag}): {cause}")]
    Listen {
        flag: &'static str,
        address: String,
        cause: io::Error,
    },
    #[error("cannot use the socket that systemd passed as descriptor {0}: {1}")]
    Inherited(usize, io::Error),
    #[error("{0}")]
    Flags(&'static str),
    #[error("--quic needs a build with the cargo feature `quic`")]
    NoQuic,
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}
