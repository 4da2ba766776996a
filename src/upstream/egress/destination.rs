//! Judging where an egress proxy would take a target, before it is handed over.
//!
//! The proxy picks the address, so one that is refused refuses the name. A name that does not resolve
//! here may still be a public one, since a closed network's DNS knows none of those.

use tracing::trace;

use crate::admission::Admission;
use crate::net::{DescriptorBudget, host};
use crate::refusal::Refusal;
use crate::target::Target;
use crate::upstream::dns::Resolved;
use crate::upstream::origin::Peer;

/// What is known of a target's server, if the proxy may be asked for it.
pub(crate) async fn judge<'a, F: Future<Output = Result<Resolved, Refusal>>>(
    target: &'a Target,
    admission: &Admission,
    descriptors: &DescriptorBudget,
    look_up: impl FnOnce(&'a str) -> F,
) -> Result<Peer, Refusal> {
    let url = target.url();
    let peer = match url.domain() {
        None => Peer {
            address: host::address_of(url),
            ..Peer::default()
        },
        Some(name) => match look_up(name).await {
            Ok(found) => {
                found.trace(name);
                Peer {
                    address: found.addresses.first().copied(),
                    choices: Some(found.addresses),
                    full_name: found.full_name,
                }
            }
            Err(Refusal::Dns(_)) if host::is_public_name(&host::of(url)) => {
                trace!(
                    step = "dns",
                    "{name} does not resolve here, and is left to the egress proxy"
                );
                Peer::default()
            }
            Err(Refusal::Dns(cause)) => {
                return Err(Refusal::Dns(format!(
                    "{cause}; only a name under a public suffix is left to the egress proxy"
                )));
            }
            Err(other) => return Err(other),
        },
    };
    if let Some(name) = &peer.full_name {
        admission.check_full_name(target, name)?;
    }
    for &address in peer.addresses() {
        admission.check_destination(target, address, descriptors)?;
    }
    Ok(peer)
}
