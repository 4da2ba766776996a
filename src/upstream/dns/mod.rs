//! An asynchronous stub resolver that follows the system's configuration.
//!
//! A look-up runs in the task that wants it and takes one socket, so a name whose servers are
//! silent holds up no other, and ends with the last request that waits for it.

mod config;
mod query;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::metrics::UpstreamMetrics;
use crate::files::FileStamp;
use crate::net::{Capacity, DescriptorBudget};
use crate::refusal::Refusal;
use crate::util::{BoxError, Memo};
pub(super) use config::ConfigFiles;
use config::DnsConfig;
use query::{QueryError, Reply};

/// The limit on names that are remembered.
const MAX_NAMES: usize = 16_384;
/// The limit on the addresses of one family that are kept for a name.
const MAX_ADDRESSES_PER_FAMILY: usize = 16;
/// The shortest time that a result is kept. It is also how long a failure is.
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(3600);
/// The limit on how long it is remembered that a name has no address.
const MAX_NEGATIVE_TTL: Duration = Duration::from_secs(5);
/// The open-file limit that a lone look-up assumes. It takes a few sockets at most.
const OPEN_FILES_FOR_ONE_LOOK_UP: u64 = 1024;

/// The addresses of a name that the operator gave, IPv4 first, with no cache and no metrics. It stands
/// for `getaddrinfo`, which in a static binary can crash on the machine's NSS modules.
pub(crate) async fn look_up(name: &str) -> Result<Arc<[IpAddr]>, BoxError> {
    let descriptors = DescriptorBudget::new(Capacity::of(OPEN_FILES_FOR_ONE_LOOK_UP, 1));
    let metrics = UpstreamMetrics::new(None)?;
    let resolver = Resolver::new(ConfigFiles::of_system(), descriptors, metrics);
    Ok(resolver.resolve(&name.to_lowercase()).await?.addresses)
}

/// The resolver of all origins' and egress proxies' names.
pub(super) struct Resolver {
    files: ConfigFiles,
    current: Mutex<Option<Arc<Generation>>>,
    /// The count of queries, by which `options rotate` picks a server.
    turn: AtomicUsize,
    descriptors: Arc<DescriptorBudget>,
    metrics: UpstreamMetrics,
}

/// One version of the configuration, and the names that were resolved under it.
struct Generation {
    stamps: [Option<FileStamp>; 2],
    config: DnsConfig,
    names: Memo<Result<Resolved, Refusal>>,
}

/// The addresses of a name.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Resolved {
    pub(super) addresses: Arc<[IpAddr]>,
    /// The name with its search domain, if it took one to find them.
    pub(super) full_name: Option<Arc<str>>,
}

impl Resolver {
    pub(super) fn new(
        files: ConfigFiles,
        descriptors: Arc<DescriptorBudget>,
        metrics: UpstreamMetrics,
    ) -> Self {
        Self {
            files,
            current: Mutex::default(),
            turn: 0.into(),
            descriptors,
            metrics,
        }
    }

    /// Resolves a name in lower case. One that ends in a dot gets no search domain.
    pub(super) async fn resolve(&self, name: &str) -> Result<Resolved, Refusal> {
        let generation = self.generation()?;
        let Generation { config, names, .. } = &*generation;
        let mut counter = &self.metrics.dns_hits;
        let resolved = match config.hosts.get(name.trim_end_matches('.')) {
            Some(addresses) => Ok(Resolved::new(addresses, None)),
            None => {
                let search = async {
                    counter = &self.metrics.dns_misses;
                    Box::pin(self.search(name, config)).await
                };
                names.get_or(name, search).await
            }
        };
        counter.inc();
        resolved
    }

    /// The configuration, which is read again if a file has changed.
    fn generation(&self) -> Result<Arc<Generation>, Refusal> {
        let stamps = [&self.files.resolv_conf, &self.files.hosts].map(|path| FileStamp::of(path));
        let mut current = self.current.lock();
        if let Some(generation) = current.as_ref().filter(|known| known.stamps == stamps) {
            return Ok(Arc::clone(generation));
        }
        let config = self.descriptors.retry(|| self.files.read());
        Ok(Arc::clone(current.insert(Arc::new(Generation {
            stamps,
            config: config.map_err(|_| Refusal::OutOfDescriptors)?,
            names: Memo::new(MAX_NAMES),
        }))))
    }

    /// Asks for the name as it is, and then under each search domain. Gives the result's lifetime.
    async fn search(
        &self,
        name: &str,
        config: &DnsConfig,
    ) -> (Result<Resolved, Refusal>, Duration) {
        let domains = if name.ends_with('.') {
            &[][..]
        } else {
            &config.search
        };
        let full_names = Vec::from_iter(
            domains
                .iter()
                .map(|domain| Some(format!("{name}.{domain}"))),
        );
        let (mut exists, mut has_failed, mut negative_ttl) = (false, false, MAX_NEGATIVE_TTL);
        for full_name in [None].into_iter().chain(full_names) {
            let asked = full_name.as_deref().unwrap_or(name.trim_end_matches('.'));
            let first = if config.rotate {
                self.turn.fetch_add(1, Relaxed)
            } else {
                0
            };
            match query::ask(asked, config, first, &self.descriptors).await {
                Err(QueryError::OutOfDescriptors) => {
                    return (Err(Refusal::OutOfDescriptors), Duration::ZERO);
                }
                Err(QueryError::NoReply) => has_failed = true,
                Ok(reply) if reply.addresses.is_empty() => {
                    exists |= reply.exists;
                    negative_ttl = negative_ttl.min(reply.ttl.unwrap_or(MAX_NEGATIVE_TTL));
                }
                Ok(Reply { addresses, ttl, .. }) => {
                    // After a failure, an earlier name may turn out to be the right one.
                    let ttl = ttl.filter(|_| !has_failed).unwrap_or(MAX_NEGATIVE_TTL);
                    return (
                        Ok(Resolved::new(&addresses, full_name)),
                        ttl.clamp(MIN_TTL, MAX_TTL),
                    );
                }
            }
        }
        // The texts are those of getaddrinfo, which operators know and search their logs for.
        let (cause, ttl) = match (has_failed, exists) {
            (true, _) => ("Temporary failure in name resolution", MIN_TTL),
            (false, true) => ("No address associated with hostname", negative_ttl),
            (false, false) => ("Name or service not known", negative_ttl),
        };
        let cause = format!("failed to lookup address information: {cause}");
        (Err(Refusal::Dns(cause)), ttl.max(MIN_TTL))
    }
}

impl Resolved {
    fn new(addresses: &[IpAddr], full_name: Option<String>) -> Self {
        let of_family = |is_ipv4| {
            let family = addresses
                .iter()
                .filter(move |address| address.is_ipv4() == is_ipv4);
            family.copied().take(MAX_ADDRESSES_PER_FAMILY)
        };
        Self {
            addresses: of_family(true).chain(of_family(false)).collect(),
            full_name: full_name.map(Arc::from),
        }
    }
}
