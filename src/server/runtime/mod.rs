//! The life of the process: its limits, what signals do to it, and what it tells a service manager.

mod accept;
mod workers;

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{env, io, thread};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

use crate::files::ReloadTrigger;
use crate::memory::Memory;
use crate::net::Capacity;
use crate::proxy::Proxy;
use crate::server::connections::{ConnectionLimiter, Lobby};
use crate::server::listeners::{Listeners, Role, inherited, socket_address};
use crate::server::{Server, Settings, StartError};
use crate::subscriptions::{RuleSources, RuleUpdater};
use crate::telemetry::ReloadKind;
use crate::util::{Deadline, runtime};
use workers::Workers;

/// How long aborted connections get to close properly, at the very end.
const ABORT_TIMEOUT: Duration = Duration::from_millis(200);
/// The limit on the wait for a manager whose queue is full.
const NOTIFY_TIMEOUT: Duration = Duration::from_secs(1);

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
        let inherited = inherited()?;
        let (open_files, capacity) = Self::claim_capacity()?;
        let runtime = runtime()?;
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
            capacity,
            inherited,
            hang_up,
            stop,
        })
    }

    /// Raises the limit on open files. Gives that, and what it allows.
    pub(crate) fn claim_capacity() -> io::Result<(u64, Capacity)> {
        // A request takes two descriptors, and the usual soft limit is 1,024.
        let open_files = rlimit::increase_nofile_limit(u64::MAX)
            .or_else(|_| rlimit::Resource::NOFILE.get_soft())?;
        // This count follows the CPU affinity and the container's quota.
        let cores = thread::available_parallelism().map_or(1, usize::from);
        Ok((open_files, Capacity::of(open_files, cores)))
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

    /// Does slow work of the start on a thread of its own. `None` if a signal says to stop first.
    pub(crate) fn unless_stopped<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Option<T>> {
        let (sender, outcome) = oneshot::channel();
        thread::Builder::new().spawn(move || sender.send(work()).is_ok())?;
        self.runtime.block_on(async {
            tokio::select! {
                outcome = outcome => outcome.map(Some).map_err(io::Error::other),
                () = self.stop.next() => {
                    info!("Stopped during the start");
                    Ok(None)
                }
            }
        })
    }

    /// Serves until a signal says to stop.
    pub(crate) fn serve(
        mut self,
        mut settings: Settings,
        proxy: Proxy,
        rule_sources: Arc<RuleSources>,
    ) -> Result<(), StartError> {
        settings.timeouts.to_deadline = proxy.transfer_timeout;
        let affordable = self.capacity.connections;
        let wanted = settings.max_connections.unwrap_or(affordable);
        if wanted > affordable {
            warn!("the limit on open files lowers --max-connections to {affordable}");
        }
        let limiter = ConnectionLimiter::new(wanted.min(affordable), &proxy.fetcher.memory);
        let listeners = self.inherited.complete(&settings.listen)?;
        let (workers, threads) = Workers::start(&self.runtime, self.capacity.workers)?;
        let server = Arc::new(Server {
            proxy,
            settings,
            limiter,
            lobby: Lobby::new(self.capacity.lobby),
            private_limiter: ConnectionLimiter::new(
                self.capacity.private_connections,
                &Memory::default(),
            ),
            alt_svc: listeners.alt_svc(),
            stop: CancellationToken::new(),
            abort: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        let outcome = self.runtime.block_on(async {
            accept::start(listeners, &server, &Arc::new(workers))?;
            let fetcher = Arc::clone(&server.proxy.fetcher);
            let rules =
                RuleUpdater::start(rule_sources, fetcher, Arc::clone(&server.proxy.telemetry));
            tokio::spawn(keep_reloading(self.hang_up, Arc::clone(&server), rules));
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
        if let Some(log) = &server.proxy.fetcher.failure_log {
            log.end_period();
        }
        if let Some(robots) = &server.proxy.robots
            && let Some(ledger) = &robots.ledger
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

/// Reads the operator's files again, on SIGHUP or when they change.
async fn keep_reloading(mut hang_up: Signal, server: Arc<Server>, rules: Arc<RuleUpdater>) {
    loop {
        let trigger = tokio::select! {
            Some(()) = hang_up.recv() => ReloadTrigger::Signal,
            () = Deadline::after(server.settings.reload_interval).passed() => ReloadTrigger::Timer,
        };
        if trigger == ReloadTrigger::Signal {
            rules.download_now();
        }
        let server = Arc::clone(&server);
        let rules = Arc::clone(&rules);
        let _ = spawn_blocking(move || reload(&server, &rules, trigger)).await;
    }
}

fn reload(server: &Server, rules: &RuleUpdater, trigger: ReloadTrigger) {
    let Server {
        proxy, settings, ..
    } = server;
    let is_new = |what, outcome| proxy.telemetry.record_reload(what, outcome);
    let keys = &proxy.keys;
    if is_new(ReloadKind::Keys, keys.reload(trigger)) {
        info!(count = keys.count(), ids = keys.ids(), "Reloaded keys");
    }
    if let Some(certificate) = &settings.certificate
        && is_new(ReloadKind::Certificate, certificate.reload(trigger))
    {
        info!("Reloaded the certificate");
    }
    rules.reload(trigger);
    let sites = &proxy.fetcher.sites;
    if is_new(ReloadKind::Sites, sites.reload(trigger)) {
        info!(domains = sites.count(), "Reloaded sites");
    }
    if let Some(robots) = &proxy.robots {
        if is_new(ReloadKind::RobotRules, robots.rules.reload(trigger)) {
            let count = robots.rules.current().count();
            info!(count, "Reloaded robot rules");
        }
        let exceptions = &robots.restrictions.exceptions;
        if is_new(ReloadKind::RobotExceptions, exceptions.reload(trigger)) {
            let count = exceptions.current().count();
            info!(count, "Reloaded robot exceptions");
        }
    }
}

async fn drain(server: &Server) {
    let Server {
        proxy, settings, ..
    } = server;
    proxy.endpoints.is_draining.store(true, Ordering::Relaxed);
    info!("Starting graceful shutdown");
    notify("STOPPING=1");
    sleep(settings.shutdown_delay).await;
    server.stop.cancel();
    server.tasks.close();
    let finished = timeout(settings.shutdown_timeout, server.tasks.wait()).await;
    if finished.is_err() {
        warn!("--shutdown-timeout has passed: cutting the remaining connections");
    }
}

/// The socket of the service manager that has started camod, if one has.
pub(crate) fn service_manager() -> Option<OsString> {
    env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())
}

/// Sends a line such as `READY=1` to the service manager. The `sd-notify` crate cannot reach an abstract
/// socket.
fn notify(state: &str) {
    let Some(name) = service_manager() else {
        return;
    };
    let send = || {
        let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
        socket.set_write_timeout(Some(NOTIFY_TIMEOUT))?;
        let address = SockAddr::unix(socket_address(Path::new(&name)))?;
        socket.send_to(format!("{state}\n").as_bytes(), &address)
    };
    if let Err(error) = send() {
        warn!("cannot notify systemd: {error}");
    }
}
