//! The life of the process: its limits, and what signals do to it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::notify::notify;
use super::workers::Workers;
use super::{accept, reload, workers};
use crate::net::Capacity;
use crate::proxy::Proxy;
use crate::server::connections::ConnectionLimiter;
use crate::server::error::StartError;
use crate::server::listeners::{Listeners, Role, activation};
use crate::server::state::{Server, Settings};
use crate::subscriptions::RuleSources;

/// How long aborted connections get to close properly, at the very end.
const ABORT_TIMEOUT: Duration = Duration::from_millis(200);

/// The process before it serves: its runtime, its limits, its inherited sockets and its signals.
pub(crate) struct Process {
    runtime: Runtime,
    open_files: u64,
    capacity: Capacity,
    inherited: Listeners,
    hang_up: Signal,
    stop: StopSignals,
}

/// The signals that stop the process.
struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl Process {
    /// Call this first: inherited sockets must be taken before there are threads, and a
    /// SIGHUP must do no harm while a large ruleset loads.
    pub(crate) fn new() -> Result<Self, StartError> {
        let inherited = activation::inherited()?;
        // A request takes two descriptors, and the usual soft limit is 1,024.
        let open_files = rlimit::increase_nofile_limit(u64::MAX)
            .or_else(|_| rlimit::Resource::NOFILE.get_soft())?;
        // This count follows the CPU affinity and the container's quota.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = workers::runtime()?;
        let (hang_up, stop) = runtime.block_on(async {
            // With a handler, a write beyond `ulimit -f` fails instead of killing the process.
            drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
            let stop = StopSignals {
                terminate: signal(SignalKind::terminate())?,
                interrupt: signal(SignalKind::interrupt())?,
            };
            io::Result::Ok((signal(SignalKind::hangup())?, stop))
        })?;
        Ok(Self {
            runtime,
            open_files,
            capacity: Capacity::of(open_files, cores),
            inherited,
            hang_up,
            stop,
        })
    }

    pub(crate) fn capacity(&self) -> Capacity {
        self.capacity
    }

    pub(crate) fn inherits_tls_socket(&self) -> bool {
        self.inherited.has(Role::Https)
    }

    pub(crate) fn inherits_metrics_socket(&self) -> bool {
        self.inherited.has(Role::Metrics)
    }

    /// Serves until a signal says to stop.
    pub(crate) fn serve(
        mut self,
        settings: Settings,
        proxy: Proxy,
        rule_sources: Arc<RuleSources>,
    ) -> Result<(), StartError> {
        let affordable = self.capacity.connections;
        let wanted = settings.max_connections.unwrap_or(affordable);
        if wanted > affordable {
            warn!("the limit on open files lowers --max-connections to {affordable}");
        }
        let limiter = ConnectionLimiter::new(wanted.min(affordable));
        let listeners = self.inherited.complete(&settings.listen)?;
        let (workers, threads) = Workers::start(&self.runtime, self.capacity.workers)?;
        let server = Arc::new(Server {
            proxy,
            rule_sources,
            settings,
            limiter,
            private_limiter: ConnectionLimiter::new(self.capacity.private_connections),
            alt_svc: listeners.alt_svc(),
            stop: Default::default(),
            abort: Default::default(),
            tasks: Default::default(),
        });
        let outcome = self.runtime.block_on(async {
            accept::start(listeners, &server, &Arc::new(workers))?;
            tokio::spawn(reload::watch(self.hang_up, Arc::clone(&server)));
            info!(
                workers = self.capacity.workers,
                open_files = self.open_files,
                "Ready"
            );
            notify("READY=1");

            self.stop.next().await;
            tokio::select! {
                () = drain(&server) => {}
                () = self.stop.next() => warn!("a second signal: stopping at once"),
            }
            server.abort.cancel();
            let _ = timeout(ABORT_TIMEOUT, server.tasks.wait()).await;
            Ok(())
        });
        threads.end(self.runtime);
        if let Some(ledger) = server
            .proxy
            .robots
            .as_ref()
            .and_then(|robots| robots.ledger.as_ref())
        {
            ledger.close();
        }
        outcome
    }
}

impl StopSignals {
    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

async fn drain(server: &Server) {
    server
        .proxy
        .endpoints
        .is_draining
        .store(true, Ordering::Relaxed);
    info!("Starting graceful shutdown");
    notify("STOPPING=1");
    sleep(server.settings.shutdown_delay).await;
    server.stop.cancel();
    server.tasks.close();
    if timeout(server.settings.shutdown_timeout, server.tasks.wait())
        .await
        .is_err()
    {
        warn!("--shutdown-timeout has passed: cutting the remaining connections");
    }
}
