//! An asynchronous stub resolver that follows the system's configuration.
//!
//! A look-up runs in the task that wants it, so a name whose servers are silent holds up no other,
//! and ends with the last request that waits for it. hickory's resolver is not used: it gives up on
//! several kinds of sloppy server, opens sockets outside our budget, and ties its tasks to one runtime.
//!
//! A `lookup` tries each name that one may stand for, and goes round the servers of the `config` for each
//! family. A `server` makes one attempt, and a `message` says what its response means.

mod config;
mod lookup;
pub(crate) mod message;
mod server;

use std::array;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::{trace, warn};
use url::Url;

use super::UpstreamMetrics;
use super::memo::Memo;
use crate::files::FileStamp;
use crate::memory::{Memory, Use};
use crate::net::{DescriptorBudget, urls};
use crate::refusal::Refusal;
pub(super) use config::ConfigFiles;
use config::DnsConfig;
use lookup::{Lookup, MIN_TTL, Silence};

/// The limit on names of one kind that are remembered.
const MAX_NAMES: usize = 16_384;
/// The limit on warnings about one version of resolv.conf.
const MAX_WARNINGS: usize = 10;
/// The limit on the addresses of one family that are kept for a name.
const MAX_ADDRESSES_PER_FAMILY: usize = 16;
/// How long resolv.conf and the hosts file are taken to be unchanged, after they were looked at.
const FILE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The resolver of all origins' and egress proxies' names. Each is in lower case, and one that ends
/// in a dot gets no search domain.
pub(super) struct Resolver {
    files: ConfigFiles,
    /// The configuration, and when it was last found to be that of the files.
    current: Mutex<Option<(Arc<Generation>, Instant)>>,
    /// The count of look-ups, by which `options rotate` picks a server.
    turn: AtomicUsize,
    silence: Silence,
    descriptors: Arc<DescriptorBudget>,
    memory: Memory,
    metrics: UpstreamMetrics,
}

/// Whose a name is, which decides when the search domains are tried.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NameKind {
    /// A stranger's. It is asked for as it is first, whatever `ndots` says.
    Target,
    /// The same behind an egress proxy. All of its addresses are judged, and none is dialled.
    Proxied,
    /// The operator's. It follows `ndots`, as in other programs.
    Configured,
    /// The operator's, for a host that is sent a password. After a search domain has failed, a name
    /// of two labels is not tried as it is: `squid.tools` may be a cluster's service and a stranger's.
    Confidential,
}

/// The addresses of a name.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Resolved {
    pub(crate) addresses: Arc<[IpAddr]>,
    /// The name with its search domain, if it took one to find them.
    pub(crate) full_name: Option<Arc<str>>,
    /// Whether one family was slow or has failed, so that the name may have more.
    pub(crate) is_partial: bool,
    pub(crate) expires: Instant,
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
        descriptors: &Arc<DescriptorBudget>,
        memory: &Memory,
        metrics: &UpstreamMetrics,
    ) -> Arc<Self> {
        let resolver = Arc::new(Self {
            files,
            current: Mutex::default(),
            turn: 0.into(),
            silence: Silence::default(),
            descriptors: Arc::clone(descriptors),
            memory: memory.clone(),
            metrics: metrics.clone(),
        });
        let weak = Arc::downgrade(&resolver);
        let current = move || weak.upgrade()?.current.lock().clone();
        memory.reclaim_with(Use::Names, move || {
            current().is_some_and(|(generation, _)| generation.names.iter().any(Memo::drop_oldest))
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
        if let Some(resolved) = Resolved::in_hosts(name, &generation.config) {
            counter.inc();
            return Ok(resolved);
        }
        let search = async {
            counter = &self.metrics.dns_misses;
            if kind == NameKind::Proxied {
                self.probe_if_due(&generation);
            }
            Box::pin(self.lookup(&generation, kind, false).search(name)).await
        };
        let resolved = generation.names(kind).get_or(name, search).await;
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
        let (resolved, ttl) = Box::pin(self.lookup(&generation, kind, true).search(name)).await;
        if resolved.is_ok() {
            generation.names(kind).put(name, resolved.clone(), ttl);
        }
        resolved
    }

    /// The latest result for a name. If that has expired, a look-up is begun in the background.
    pub(super) fn latest(self: &Arc<Self>, name: &str, kind: NameKind) -> Option<Resolved> {
        let generation = self.generation().ok()?;
        if let Some(resolved) = Resolved::in_hosts(name, &generation.config) {
            return Some(resolved);
        }
        let names = generation.names(kind);
        let latest = names.latest(name);
        if names.get(name).is_none()
            && !names.is_being_made(name)
            && let Some(socket) = self.descriptors.try_extra()
        {
            let resolver = Arc::clone(self);
            let name = name.to_owned();
            tokio::spawn(async move {
                let _ = resolver.resolve(&name, kind).await;
                drop(socket);
            });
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
                lookup.probe().await;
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
        let mut lookup = Lookup::new(&generation.config, kind, &self.descriptors, &self.silence);
        lookup.needs_both = needs_both;
        if generation.config.conf.rotate {
            lookup.first_server = self.turn.fetch_add(1, Relaxed);
        }
        lookup
    }

    /// The configuration, which is read again if a file has changed.
    fn generation(&self) -> Result<Arc<Generation>, Refusal> {
        let mut current = self.current.lock();
        if let Some((known, checked_at)) = &*current
            && checked_at.elapsed() < FILE_CHECK_INTERVAL
        {
            return Ok(Arc::clone(known));
        }
        let stamps = [
            FileStamp::of(&self.files.resolv_conf),
            FileStamp::of(&self.files.hosts),
        ];
        let generation = match &*current {
            Some((known, _)) if known.stamps == stamps => Arc::clone(known),
            _ => Arc::new(Generation {
                stamps,
                config: self.read_config()?,
                names: array::from_fn(|_| Memo::new(MAX_NAMES, &self.memory)),
            }),
        };
        *current = Some((Arc::clone(&generation), Instant::now()));
        Ok(generation)
    }

    fn read_config(&self) -> Result<DnsConfig, Refusal> {
        let config = self.descriptors.retry(|| self.files.read());
        let config = config.map_err(|_| Refusal::OutOfDescriptors)?;
        for warning in config.warnings.iter().take(MAX_WARNINGS) {
            warn!("{}: {warning}", self.files.resolv_conf.display());
        }
        Ok(config)
    }
}

/// The addresses of a name, IPv4 first, with no cache and no metrics. It stands for `getaddrinfo`,
/// which in a static binary can crash on the machine's NSS modules.
pub(crate) async fn look_up(name: &str, kind: NameKind) -> Result<Resolved, Refusal> {
    let name = name.to_lowercase();
    let config = ConfigFiles::of_system().read();
    let config = config.map_err(|_| Refusal::OutOfDescriptors)?;
    if let Some(resolved) = Resolved::in_hosts(&name, &config) {
        return Ok(resolved);
    }
    let descriptors = DescriptorBudget::for_one_task();
    let silence = Silence::default();
    let lookup = Lookup::new(&config, kind, &descriptors, &silence);
    let (resolved, _ttl) = lookup.search(&name).await;
    resolved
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

impl NameKind {
    /// The kind of the host in a URL that the operator gave.
    pub(crate) fn of_configured(url: &Url) -> Self {
        if urls::has_credentials(url) {
            Self::Confidential
        } else {
            Self::Configured
        }
    }

    fn is_strangers(self) -> bool {
        matches!(self, Self::Target | Self::Proxied)
    }
}

impl Resolved {
    fn new(addresses: &[IpAddr], ttl: Duration) -> Self {
        let ipv4 = addresses.iter().filter(|address| address.is_ipv4());
        let ipv6 = addresses.iter().filter(|address| address.is_ipv6());
        let kept = ipv4
            .take(MAX_ADDRESSES_PER_FAMILY)
            .chain(ipv6.take(MAX_ADDRESSES_PER_FAMILY));
        Self {
            addresses: kept.copied().collect(),
            full_name: None,
            is_partial: false,
            expires: Instant::now() + ttl,
        }
    }

    fn in_hosts(name: &str, config: &DnsConfig) -> Option<Self> {
        let addresses = config.hosts.get(name.trim_end_matches('.'))?;
        Some(Self::new(addresses, MIN_TTL))
    }

    /// Shows the addresses as a step of `camod fetch`.
    pub(crate) fn trace(&self, name: &str) {
        trace!(
            step = "dns",
            "{} has {}",
            self.full_name.as_deref().unwrap_or(name),
            self.addresses
                .iter()
                .map(IpAddr::to_string)
                .collect::<Vec<_>>()
                .join(", ")
        );
    }
}
