//! From a name to its addresses: the hosts file, and the name servers with the search domains.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::trace;

use super::config::DnsConfig;
use super::query::{Lookup, NameKind, QueryError, Reply};
use super::silence::PROBE_INTERVAL;
use crate::net::guard;
use crate::refusal::Refusal;

/// The limit on the addresses of one family that are kept for a name.
const MAX_ADDRESSES_PER_FAMILY: usize = 16;
/// The shortest time that a result is kept. It is also how long a failure is.
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(3600);
/// The limit on how long it is remembered that a name has no address, or none in one family.
const MAX_NEGATIVE_TTL: Duration = Duration::from_secs(5);
const TEMPORARY_FAILURE: &str = "Temporary failure in name resolution";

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

pub(super) fn in_hosts(name: &str, config: &DnsConfig) -> Option<Resolved> {
    let addresses = config.hosts.get(name.trim_end_matches('.'))?;
    Some(Resolved::new(addresses, MIN_TTL))
}

/// Asks for each name that `name` may stand for, until one has addresses. Gives the result's lifetime.
pub(super) async fn search(
    name: &str,
    lookup: Lookup<'_>,
) -> (Result<Resolved, Refusal>, Duration) {
    let (mut exists, mut has_failed, mut negative_ttl) = (false, false, MAX_NEGATIVE_TTL);
    for domain in search_order(name, lookup.kind, lookup.config) {
        let full_name = domain.map(|domain| format!("{name}.{domain}"));
        let may_be_a_namesake = full_name.is_none() && name.matches('.').count() == 1;
        if has_failed && may_be_a_namesake && lookup.kind == NameKind::Confidential {
            let cause = format!(
                "{TEMPORARY_FAILURE} under a search domain; if the name is complete, end it in a dot"
            );
            return (Err(failure(&cause)), MIN_TTL);
        }
        let asked = full_name.as_deref().unwrap_or(name.trim_end_matches('.'));
        match lookup.ask(asked).await {
            Err(QueryError::OutOfDescriptors) => {
                return (Err(Refusal::OutOfDescriptors), Duration::ZERO);
            }
            Err(QueryError::NoReply) => has_failed = true,
            Ok(Reply { answer, .. }) if answer.addresses.is_empty() => {
                exists |= answer.name_exists;
                negative_ttl = negative_ttl.min(answer.ttl.unwrap_or(MAX_NEGATIVE_TTL));
            }
            Ok(Reply {
                mut answer,
                is_partial,
            }) => {
                let is_proxied = lookup.kind == NameKind::Proxied;
                if is_proxied {
                    // Only the first few are kept, and the proxy may pick any.
                    answer
                        .addresses
                        .sort_by_key(|&address| guard::is_public(address));
                }
                // After a failure, an earlier name may turn out to be the right one. A proxied name
                // would only be waited for again.
                let max_ttl = match (has_failed || is_partial) && !is_proxied {
                    true => MAX_NEGATIVE_TTL,
                    false => MAX_TTL,
                };
                let ttl = answer.ttl.unwrap_or(MIN_TTL).clamp(MIN_TTL, max_ttl);
                let resolved = Resolved {
                    full_name: full_name.map(Arc::from),
                    is_partial,
                    ..Resolved::new(&answer.addresses, ttl)
                };
                return (Ok(resolved), ttl);
            }
        }
    }
    let (cause, ttl) = match (has_failed, exists) {
        (true, _) if lookup.kind == NameKind::Proxied => (TEMPORARY_FAILURE, PROBE_INTERVAL),
        (true, _) => (TEMPORARY_FAILURE, MIN_TTL),
        (false, true) => ("No address associated with hostname", negative_ttl),
        (false, false) => ("Name or service not known", negative_ttl),
    };
    (Err(failure(cause)), ttl.max(MIN_TTL))
}

/// The texts are those of getaddrinfo, which operators know and search their logs for.
fn failure(cause: &str) -> Refusal {
    Refusal::Dns(format!("failed to lookup address information: {cause}"))
}

/// The domains to try a name under, in order. `None` stands for the name as it is.
fn search_order<'a>(name: &str, kind: NameKind, config: &'a DnsConfig) -> Vec<Option<&'a String>> {
    let domains = match &config.conf.search {
        _ if name.ends_with('.') => &[],
        Some(domains) => &domains[..],
        None if kind.is_strangers() => &[],
        None => config.own_domain.as_slice(),
    };
    let mut order = Vec::from_iter(domains.iter().map(Some));
    match kind.is_strangers() || name.matches('.').count() >= config.conf.ndots {
        true => order.insert(0, None),
        false => order.push(None),
    }
    order
}

impl Resolved {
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

    fn new(addresses: &[IpAddr], ttl: Duration) -> Self {
        let of_family = |is_ipv4| {
            let family = addresses
                .iter()
                .filter(move |address| address.is_ipv4() == is_ipv4);
            family.copied().take(MAX_ADDRESSES_PER_FAMILY)
        };
        Self {
            addresses: of_family(true).chain(of_family(false)).collect(),
            full_name: None,
            is_partial: false,
            expires: Instant::now() + ttl,
        }
    }
}
