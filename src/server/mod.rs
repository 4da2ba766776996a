//! Listeners, and the connections of readers.

mod activity;
mod connection;
mod listen;
mod watched;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use crate::proxy::Proxy;
pub(crate) use activity::Timeouts;
pub(crate) use listen::Address;

/// How long to wait for a descriptor to come free, instead of spinning.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Settings {
    pub(crate) listen: Address,
    pub(crate) keep_alive: bool,
    pub(crate) timeouts: Timeouts,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {address} ({flag}): {cause}")]
    Listen {
        flag: &'static str,
        address: String,
        cause: io::Error,
    },
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

struct Server {
    proxy: Proxy,
    settings: Settings,
}

/// Serves until a signal says to stop.
pub(crate) fn run(settings: Settings, proxy: Proxy) -> Result<(), StartError> {
    // A request takes two descriptors, and the usual soft limit is 1,024.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        warn!("cannot raise the limit on open files: {error}");
    }
    // This count follows the CPU affinity and the container's quota.
    let mut runtime = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = runtime.enable_all().build()?;
    let outcome = runtime.block_on(serve(Arc::new(Server { proxy, settings })));
    // A stuck name look-up must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(server: Arc<Server>) -> Result<(), StartError> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let address = &server.settings.listen;
    let listener = address.bind_tcp().map_err(|cause| StartError::Listen {
        flag: "--listen",
        address: address.to_string(),
        cause,
    })?;
    info!("Starting HTTP server on: tcp:{}", listener.local_addr()?);
    tokio::spawn(accept(listener, server));
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

async fn accept(listener: TcpListener, server: Arc<Server>) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let _ = stream.set_nodelay(true);
                tokio::spawn(connection::serve(
                    stream,
                    Some(peer.ip()),
                    Arc::clone(&server),
                ));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
