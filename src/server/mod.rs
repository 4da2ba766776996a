//! Listeners, the connections of readers, and the life of the process.

mod accept;
mod activation;
mod activity;
mod address;
mod connection;
mod http2;
mod lifecycle;
mod limiter;
mod listeners;
mod progress;
#[cfg(feature = "quic")]
mod quic;
mod reload;
mod timeouts;
mod tls;
mod tracked;
mod unix;
mod watched;
mod workers;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::proxy::Proxy;
pub(crate) use address::ListenAddress;
pub(crate) use lifecycle::Process;
pub(crate) use listeners::ListenSettings;
pub(crate) use timeouts::Timeouts;
pub(crate) use tls::ServerCertificate;
pub(crate) use unix::socket_address;

/// Bounds a request's head, and what is queued for a slow reader.
const BUFFER_SIZE: u32 = 64 << 10;
/// For each HTTP/2 or HTTP/3 connection.
const MAX_STREAMS: u32 = 250;

pub(crate) struct Settings {
    pub(crate) listen: ListenSettings,
    pub(crate) certificate: Option<Arc<ServerCertificate>>,
    pub(crate) keep_alive: bool,
    pub(crate) timeouts: Timeouts,
    pub(crate) reload_interval: Option<Duration>,
    pub(crate) shutdown_delay: Duration,
    pub(crate) shutdown_timeout: Duration,
}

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
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// What every connection shares.
struct Server {
    proxy: Proxy,
    settings: Settings,
    limiter: limiter::ConnectionLimiter,
    workers: workers::Workers,
    /// Tells readers on TLS where HTTP/3 is.
    alt_svc: Option<HeaderValue>,
    /// Closes the listeners, and each connection once it is idle.
    stop: CancellationToken,
    /// Ends what has outlasted the shutdown, where dropping it would not tell the reader.
    abort: CancellationToken,
    tasks: TaskTracker,
}

impl Server {
    fn spawn_connection(&self, connection: impl Future<Output = ()> + Send + 'static) {
        self.workers.spawn(self.tasks.track_future(connection));
    }
}
