//! When an entry was fetched and by which way, so that later rules and settings can judge it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::HeaderValue;
use http::header::LOCATION;
use tokio::time::Instant;

use super::body::{ALLOCATION_COST, StoredBody};
use crate::admission::{Admitted, Peer};
use crate::sites::SiteSettings;
use crate::target::Target;
use crate::upstream::{Fetcher, Hop, Hops, Versions};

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
        let redirector = |hop: &Hop| {
            let location = hop.headers.get(LOCATION).map(HeaderValue::as_bytes);
            (Server::of(hop), location.unwrap_or_default().into())
        };
        Self {
            requested_at,
            redirects: hops.locations.clone(),
            redirectors: hops.redirects.iter().map(redirector).collect(),
            last: Server::of(&hops.last),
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
        let Some(site) = self.retrace(first, fetcher) else {
            return false;
        };
        if let Some(max) = site.max_size
            && site.max_size != self.last.site.max_size
            && body.length().is_none_or(|length| length > max)
        {
            return false;
        }
        self.admitted_by.store(rules ^ sites, Relaxed);
        true
    }

    /// Takes the way of the fetch through `Admission` again, with no request. Gives the settings of its
    /// last hop.
    fn retrace(&self, first: &Admitted, fetcher: &Fetcher) -> Option<Arc<SiteSettings>> {
        let mut hop = first.clone();
        for ((server, location), followed) in self.redirectors.iter().zip(&self.redirects) {
            server.revisit(&hop, fetcher)?;
            hop = fetcher.admission.admit_redirect(&hop, location).ok()?;
            if hop.target().url() != followed.url() {
                return None;
            }
        }
        self.last.revisit(&hop, fetcher)
    }

    /// The bytes that it holds outside itself.
    pub(super) fn cost(&self) -> usize {
        let mut cost = self.last.cost();
        for (redirector, target) in self.redirectors.iter().zip(&self.redirects) {
            let (server, location) = redirector;
            let texts = location.len() + target.url().as_str().len();
            cost += size_of_val(redirector) + size_of_val(target) + texts;
            cost += server.cost() + 4 * ALLOCATION_COST;
        }
        cost
    }
}

impl Server {
    fn of(hop: &Hop) -> Self {
        Self {
            peer: hop.peer.clone(),
            site: Arc::clone(&hop.site),
        }
    }

    /// Today's settings for a hop, if it would still be sent here, and with the same headers.
    fn revisit(&self, hop: &Admitted, fetcher: &Fetcher) -> Option<Arc<SiteSettings>> {
        fetcher.admission.check_peer(hop, &self.peer).ok()?;
        let site = fetcher.sites.of(hop.target().url());
        self.site.fetches_like(&site).then_some(site)
    }

    fn cost(&self) -> usize {
        let mut cost = 0;
        if let Some(name) = &self.peer.full_name {
            cost += name.len() + ALLOCATION_COST;
        }
        if let Some(choices) = self.peer.choices.as_deref() {
            cost += size_of_val(choices) + ALLOCATION_COST;
        }
        cost
    }
}
