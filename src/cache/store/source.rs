//! When an entry was fetched and by which way, so that later rules can judge it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::HeaderValue;
use http::header::LOCATION;
use tokio::time::Instant;

use super::reservation::ALLOCATION_COST;
use crate::admission::{Admission, Admitted};
use crate::target::Target;
use crate::upstream::{Hop, Hops, Peer};

/// The fetch that an entry came from.
pub(crate) struct Source {
    pub(crate) requested_at: Instant,
    /// The target that each redirect led to.
    pub(crate) redirects: Vec<Target>,
    /// The server of each redirect, and its `Location`, which the rules may have rewritten.
    redirectors: Vec<(Peer, Box<[u8]>)>,
    /// The server of the body.
    peer: Peer,
    /// The latest version of the rules that is known to admit all of it.
    rules_version: AtomicU64,
}

impl Source {
    pub(crate) fn new(hops: &Hops, requested_at: Instant, rules_version: u64) -> Self {
        let redirector = |hop: &Hop| {
            let location = hop.headers.get(LOCATION).map(HeaderValue::as_bytes);
            (hop.peer.clone(), location.unwrap_or_default().into())
        };
        Self {
            requested_at,
            redirects: hops.locations.clone(),
            redirectors: hops.redirects.iter().map(redirector).collect(),
            peer: hops.last.peer.clone(),
            rules_version: rules_version.into(),
        }
    }

    /// Whether the rules in force would let a fetch of `first` go the same way.
    pub(crate) fn is_admitted(&self, first: &Admitted, admission: &Admission) -> bool {
        let version = admission.rules.version();
        if self.rules_version.load(Relaxed) == version {
            return true;
        }
        let is_admitted = self.retrace(first.clone(), admission).is_some();
        if is_admitted {
            self.rules_version.store(version, Relaxed);
        }
        is_admitted
    }

    /// Makes each check of the fetch again, with no request.
    fn retrace(&self, mut hop: Admitted, admission: &Admission) -> Option<()> {
        let check = |hop: &Admitted, peer: &Peer| {
            if let Some(name) = &peer.full_name {
                admission.check_full_name(hop.target(), name).ok()?;
            }
            let check_address = |address| admission.check_unlisted(hop.target(), address).ok();
            peer.address.map_or(Some(()), check_address)
        };
        for ((peer, location), followed) in self.redirectors.iter().zip(&self.redirects) {
            check(&hop, peer)?;
            let next = admission.admit_redirect(&hop, location).ok();
            hop = next.filter(|next| next.target().url() == followed.url())?;
        }
        check(&hop, &self.peer)
    }

    /// The bytes that it holds outside itself.
    pub(super) fn cost(&self) -> usize {
        let of_peer = |peer: &Peer| {
            let name = peer.full_name.as_ref();
            name.map_or(0, |name| name.len() + ALLOCATION_COST)
        };
        let each = self.redirectors.iter().zip(&self.redirects);
        let each = each.map(|(redirector @ (peer, location), target)| {
            let texts = location.len() + target.url().as_str().len();
            size_of_val(redirector)
                + size_of_val(target)
                + of_peer(peer)
                + texts
                + 4 * ALLOCATION_COST
        });
        of_peer(&self.peer) + each.sum::<usize>()
    }
}
