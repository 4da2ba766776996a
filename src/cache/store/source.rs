//! When an entry was fetched and by which way, so that later rules and settings can judge it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::HeaderValue;
use http::header::LOCATION;
use tokio::time::Instant;

use super::body::{ALLOCATION_COST, StoredBody};
use crate::admission::Admitted;
use crate::sites::SiteSettings;
use crate::target::Target;
use crate::upstream::{Fetcher, Hop, Hops, Peer, Versions};

/// The fetch that an entry came from.
pub(crate) struct Source {
    pub(crate) requested_at: Instant,
    /// The target that each redirect led to.
    pub(crate) redirects: Vec<Target>,
    /// The server of each redirect, and its `Location`, which the rules may have rewritten.
    redirectors: Vec<(Server, Box<[u8]>)>,
    /// The server of the body.
    last: Server,
    /// The latest versions that are known to admit all of it, as one number.
    admitted_by: AtomicU64,
}

/// What one hop was sent to, and under which settings.
struct Server {
    peer: Peer,
    site: Arc<SiteSettings>,
}

impl Source {
    pub(crate) fn new(hops: &Hops, requested_at: Instant, versions: Versions) -> Self {
        let server = |hop: &Hop| Server {
            peer: hop.peer.clone(),
            site: Arc::clone(&hop.site),
        };
        let redirector = |hop: &Hop| {
            let location = hop.headers.get(LOCATION).map(HeaderValue::as_bytes);
            (server(hop), location.unwrap_or_default().into())
        };
        Self {
            requested_at,
            redirects: hops.locations.clone(),
            redirectors: hops.redirects.iter().map(redirector).collect(),
            last: server(&hops.last),
            admitted_by: (versions.rules ^ versions.sites).into(),
        }
    }

    /// Whether a fetch of `first` would now go the same way, and let this body through.
    pub(super) fn is_admitted(
        &self,
        first: &Admitted,
        body: &StoredBody,
        fetcher: &Fetcher,
    ) -> bool {
        let Versions { rules, sites } = fetcher.versions();
        // A trial has to see the hops of each request.
        if self.admitted_by.load(Relaxed) == rules ^ sites && first.trial().is_none() {
            return true;
        }
        let fits = |site: Arc<SiteSettings>| {
            let is_within = |max| body.length().is_some_and(|length| length <= max);
            site.max_size == self.last.site.max_size || site.max_size.is_none_or(is_within)
        };
        let is_admitted = self.retrace(first.clone(), fetcher).is_some_and(fits);
        if is_admitted {
            self.admitted_by.store(rules ^ sites, Relaxed);
        }
        is_admitted
    }

    /// Makes each check of the fetch again, with no request. Gives the settings of its last hop.
    fn retrace(&self, mut hop: Admitted, fetcher: &Fetcher) -> Option<Arc<SiteSettings>> {
        let admission = &fetcher.admission;
        let check = |hop: &Admitted, Server { peer, site }: &Server| {
            if let Some(name) = &peer.full_name {
                admission.check_full_name(hop.target(), name).ok()?;
            }
            if let Some(address) = peer.address {
                admission.check_unlisted(hop.target(), address).ok()?;
            }
            admission.try_server(hop, peer.full_name.as_deref(), peer.addresses());
            Some(fetcher.sites.of(hop.target().url())).filter(|new| site.fetches_like(new))
        };
        for ((server, location), followed) in self.redirectors.iter().zip(&self.redirects) {
            check(&hop, server)?;
            let next = admission.admit_redirect(&hop, location).ok();
            hop = next.filter(|next| next.target().url() == followed.url())?;
        }
        check(&hop, &self.last)
    }

    /// The bytes that it holds outside itself.
    pub(super) fn cost(&self) -> usize {
        let of_server = |Server { peer, .. }: &Server| {
            let name = peer.full_name.as_ref();
            let choices = peer.choices.as_deref().map(size_of_val);
            let sizes = name.map(|name| name.len()).into_iter().chain(choices);
            sizes.map(|size| size + ALLOCATION_COST).sum::<usize>()
        };
        let each = self.redirectors.iter().zip(&self.redirects);
        let each = each.map(|(redirector @ (server, location), target)| {
            let texts = location.len() + target.url().as_str().len();
            size_of_val(redirector)
                + size_of_val(target)
                + of_server(server)
                + texts
                + 4 * ALLOCATION_COST
        });
        of_server(&self.last) + each.sum::<usize>()
    }
}
