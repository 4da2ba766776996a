//! A shared cache in memory (RFC 9111), an optional stage that also collapses concurrent misses
//! into one fetch.
//!
//! `freshness` says what may be stored and reused, and the `store` holds it under its `key`.
//! `collapsing` runs the fetches that fill the store, and a `request` goes to the store, to one of
//! those or to the origin. `serve` makes the client's response, and `status` tells where it came from.
//! Under a `floor`, a request first loses all that is the client's.

mod collapsing;
mod failure;
mod floor;
mod key;
mod request;
mod serve;
mod status;
mod store;

use std::sync::{Arc, OnceLock};

use tracing::info;
use url::Url;

use crate::freshness;
use crate::telemetry::{Metrics, RequestRecord};
use crate::upstream::{FetchRequest, Fetcher};
use crate::util::BoxError;
use collapsing::{Lookup, SharedCache};
use request::{CacheRequest, CacheResult};
pub(crate) use serve::{Payload, Served};
use status::{CacheReporter, CacheStatus};
pub(crate) use store::Settings;

/// The stage that stands before the [`Fetcher`].
pub(crate) struct Cache(Arc<SharedCache>);

impl Cache {
    /// `name` is the proxy's, as a member of `Cache-Status`.
    pub(crate) fn new(
        settings: Settings,
        freshness: freshness::Settings,
        name: &str,
        fetcher: Arc<Fetcher>,
        metrics: Option<&Metrics>,
    ) -> Result<Self, BoxError> {
        info!(
            size = settings.size,
            max_object = settings.largest_body(),
            "Caching in memory"
        );
        floor::warn_of_leaks(&settings, &fetcher);
        let reporter = CacheReporter::new(name, metrics)?;
        let shared = SharedCache::new(settings, freshness, fetcher, reporter)?;
        Ok(Self(shared.into()))
    }

    /// Gives the headers by the request's deadline.
    pub(crate) async fn respond(
        &self,
        asked: FetchRequest<'_>,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let kept = OnceLock::new();
        let request = CacheRequest::new(&self.0, asked, &kept);
        let lookup = request.look_up(true);
        match lookup {
            Lookup::Hit(entry) => request.hit(&entry, CacheStatus::Hit, None, record),
            lookup => Box::pin(request.miss(lookup, record)).await,
        }
    }

    /// Warns of what gets round the floors that are in force.
    pub(crate) fn warn_of_leaks(&self) {
        floor::warn_of_leaks(&self.0.settings, &self.0.fetcher);
    }

    /// Drops all that is stored for these URLs, or is on its way there. Gives the number of entries.
    pub(crate) fn purge(&self, urls: &[Url]) -> usize {
        self.0.reporter.purges.inc();
        let mut index = self.0.index.lock();
        urls.iter()
            .map(|url| index.purge(url.as_str().as_bytes()))
            .sum()
    }
}
