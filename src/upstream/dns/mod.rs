//! An asynchronous stub resolver that follows the system's configuration.
//!
//! A look-up runs in the task that wants it, so a name whose servers are silent holds up no other,
//! and ends with the last request that waits for it. hickory's resolver is not used: it gives up on
//! several kinds of sloppy server, opens sockets outside our budget, and ties its tasks to one runtime.
//!
//! A `search` tries each name that one may stand for. A `query` goes round the servers for each
//! family, a `server` makes one attempt, and a `message` says what its response means.

mod config;
pub(crate) mod message;
mod query;
mod resolv_conf;
mod search;
mod server;
mod silence;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::memo::Memo;
use super::metrics::UpstreamMetrics;
use crate::files::FileStamp;
use crate::memory::{Memory, Use};
use crate::net::DescriptorBudget;
use crate::refusal::Refusal;
pub(super) use config::ConfigFiles;
use config::DnsConfig;
use query::Lookup;
pub(crate) use query::NameKind;
pub(crate) use search::Resolved;
use search::{in_hosts, search};
use silence::{MIN_SILENCE, PROBE_NAME, PROBE_TIMEOUT, Silence};

/// The limit on names of one kind that are remembered.
const MAX_NAMES: usize = 16_384;
/// The limit on warnings about one version of resolv.conf.
const MAX_WARNINGS: usize = 10;

/// The addresses of a name, IPv4 first, with no cache and no metrics. It stands for `getaddrinfo`,
/// which in a static binary can crash on the machine's NSS modules.
pub(crate) async fn look_up(name: &str, kind: NameKind) -> Result<Resolved, Refusal> {
    let name = name.to_lowercase();
    let config = ConfigFiles::of_system().read();
    let config = config.map_err(|_| Refusal::OutOfDescriptors)?;
    let lookup = Lookup {
        config: &config,
        first_server: 0,
        kind,
        needs_both: false,
        descriptors: &DescriptorBudget::for_one_task(),
        silence: &Silence::default(),
        began: Instant::now(),
    };
    match in_hosts(&name, &config) {
        Some(resolved) => Ok(resolved),
        None => search(&name, lookup).await.0,
    }
}

/// The resolver of all origins' and egress proxies' names. Each is in lower case, and one that ends
/// in a dot gets no search domain.
pub(super) struct Resolver {
    files: ConfigFiles,
    current: Mutex<Option<Arc<Generation>>>,
    /// The count of look-ups, by which `options rotate` picks a server.
    turn: AtomicUsize,
    silence: Silence,
    descriptors: Arc<DescriptorBudget>,
    memory: Memory,
    metrics: UpstreamMetrics,
}

/// The results for the names of one kind.
type Names = Memo<Result<Resolved, Refusal>>;

/// One version of the configuration, and the names that were resolved under it.
struct Generation {
    stamps: [Option<FileStamp>; 2],
    config: DnsConfig,
    names: [Names; 4],
}

impl Resolver {
    pub(super) fn new(
        files: ConfigFiles,
        descriptors: Arc<DescriptorBudget>,
        memory: &Memory,
        metrics: UpstreamMetrics,
    ) -> Arc<Self> {
        let resolver = Arc::new(Self {
            files,
            current: Mutex::default(),
            turn: 0.into(),
            silence: Silence::default(),
            descriptors,
            memory: memory.clone(),
            metrics,
        });
        let weak = Arc::downgrade(&resolver);
        memory.reclaim_with(Use::Names, move || {
            let current = weak.upgrade().and_then(|it| it.current.lock().clone());
            current.is_some_and(|current| current.names.iter().any(Memo::drop_oldest))
        });
        // This gives any warnings at the start. A failure shows again in the first look-up.
        let _ = resolver.generation();
        resolver
    }

    pub(super) async fn resolve(
        self: &Arc<Self>,
        name: &str,
        kind: NameKind,
    ) -> Result<Resolved, Refusal> {
        let generation = self.generation()?;
        let mut counter = &self.metrics.dns_hits;
        let resolved = match in_hosts(name, &generation.config) {
            Some(resolved) => Ok(resolved),
            None => {
                let search = async {
                    counter = &self.metrics.dns_misses;
                    if kind == NameKind::Proxied {
                        self.probe_if_due(&generation);
                    }
                    Box::pin(search(name, self.lookup(&generation, kind, false))).await
                };
                generation.names(kind).get_or(name, search).await
            }
        };
        counter.inc();
        resolved
    }

    /// Asks anew for a name whose partial result has led nowhere, and waits for both families. Other
    /// requests go on with the partial one meanwhile.
    pub(super) async fn resolve_fully(
        &self,
        name: &str,
        kind: NameKind,
    ) -> Result<Resolved, Refusal> {
        let generation = self.generation()?;
        self.metrics.dns_misses.inc();
        let (resolved, ttl) = Box::pin(search(name, self.lookup(&generation, kind, true))).await;
        if resolved.is_ok() {
            generation.names(kind).put(name, resolved.clone(), ttl);
        }
        resolved
    }

    /// The latest result for a name. If that has expired, a look-up is begun in the background.
    pub(super) fn latest(self: &Arc<Self>, name: &str, kind: NameKind) -> Option<Resolved> {
        let generation = self.generation().ok()?;
        if let Some(resolved) = in_hosts(name, &generation.config) {
            return Some(resolved);
        }
        let names = generation.names(kind);
        let latest = names.latest(name);
        if names.get(name).is_none()
            && !names.is_being_made(name)
            && let Some(socket) = self.descriptors.try_extra()
        {
            let (resolver, name) = (Arc::clone(self), name.to_owned());
            tokio::spawn(async move { drop((resolver.resolve(&name, kind).await, socket)) });
        }
        latest?.ok()
    }

    /// Finds out in the background whether names outside get a response.
    fn probe_if_due(self: &Arc<Self>, generation: &Arc<Generation>) {
        if let Some(socket) = self.descriptors.try_extra()
            && self.silence.claim_probe()
        {
            let resolver = Arc::clone(self);
            let generation = Arc::clone(generation);
            tokio::spawn(async move {
                let lookup = resolver.lookup(&generation, NameKind::Target, false);
                let outcome = timeout(PROBE_TIMEOUT, search(PROBE_NAME, lookup)).await;
                let is_found = matches!(outcome, Ok((Ok(_), _)));
                let is_slow = lookup.began.elapsed() >= MIN_SILENCE;
                resolver.silence.set(is_slow && !is_found);
                drop(socket);
            });
        }
    }

    fn lookup<'a>(
        &'a self,
        generation: &'a Generation,
        kind: NameKind,
        needs_both: bool,
    ) -> Lookup<'a> {
        let config = &generation.config;
        Lookup {
            config,
            first_server: match config.conf.rotate {
                true => self.turn.fetch_add(1, Relaxed),
                false => 0,
            },
            kind,
            needs_both,
            descriptors: &self.descriptors,
            silence: &self.silence,
            began: Instant::now(),
        }
    }

    /// The configuration, which is read again if a file has changed.
    fn generation(&self) -> Result<Arc<Generation>, Refusal> {
        let stamps = [&self.files.resolv_conf, &self.files.hosts].map(|path| FileStamp::of(path));
        let mut current = self.current.lock();
        if let Some(generation) = current.as_ref().filter(|known| known.stamps == stamps) {
            return Ok(Arc::clone(generation));
        }
        let config = self.descriptors.retry(|| self.files.read());
        let config = config.map_err(|_| Refusal::OutOfDescriptors)?;
        for warning in config.warnings.iter().take(MAX_WARNINGS) {
            warn!("{}: {warning}", self.files.resolv_conf.display());
        }
        Ok(Arc::clone(current.insert(Arc::new(Generation {
            stamps,
            config,
            names: [(); 4].map(|()| Memo::new(MAX_NAMES, &self.memory)),
        }))))
    }
}

impl Generation {
    fn names(&self, kind: NameKind) -> &Names {
        match kind {
            NameKind::Target => &self.names[0],
            NameKind::Configured => &self.names[1],
            NameKind::Confidential => &self.names[2],
            NameKind::Proxied => &self.names[3],
        }
    }
}
