//! The stage between a client and the [`Fetcher`]: a shared cache in memory (RFC 9111), which also
//! collapses concurrent misses into one fetch.
//!
//! A `request` gets a whole image from the `store` or from a `flight`, as the `index` says, and `serve`
//! makes the client's response of that. Only `films` has a part fetched. `freshness` says what may be
//! stored and reused, and `status` tells where a response came from.

mod films;
mod flight;
mod index;
mod outcomes;
mod request;
mod serve;
mod status;
mod store;

use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use tracing::{info, warn};
use url::Url;

use crate::freshness;
use crate::memory::Use;
use crate::refusal::Refusal;
use crate::telemetry::{Metrics, RequestRecord};
use crate::upstream::validation::declared_length;
use crate::upstream::{Fetched, Fetcher, SEND_COST, Wanted};
use crate::util::BoxError;
use films::Films;
use index::Index;
use request::CacheRequest;
use serve::Representation;
pub(crate) use serve::{Asked, Payload, Served};
use status::CacheReporter;
pub(crate) use store::Settings;

/// The limit on a body that needs no more memory for its way out than its connection has paid for.
const MAX_UNCHARGED_LENGTH: u64 = 16 << 10;

/// The stage that answers a client's conditions and ranges, from memory or from an origin.
pub(crate) struct Cache {
    /// `None` under `--cache-size 0`, when every body streams past.
    shared: Option<Arc<SharedCache>>,
    films: Arc<Films>,
    fetcher: Arc<Fetcher>,
    freshness: freshness::Settings,
}

/// The part of the cache that a flight holds on to, since it can outlive its request.
struct SharedCache {
    index: Mutex<Index>,
    films: Arc<Films>,
    fetcher: Arc<Fetcher>,
    freshness: freshness::Settings,
    largest_body: u64,
    reporter: CacheReporter,
}

impl Cache {
    /// `name` is the proxy's, as a member of `Cache-Status`.
    pub(crate) fn new(
        settings: Option<Settings>,
        freshness: freshness::Settings,
        name: &str,
        fetcher: Arc<Fetcher>,
        metrics: Option<&Metrics>,
    ) -> Result<Self, BoxError> {
        let Some(settings) = settings else {
            return Ok(Self {
                shared: None,
                films: Films::new(0).into(),
                fetcher,
                freshness,
            });
        };
        let memory = &fetcher.memory;
        let size = settings.size(memory);
        let largest_body = settings.largest_body(memory) as u64;
        if settings.max_size.is_some_and(|wanted| wanted > size) {
            warn!("--cache-size is more than the {size} bytes of --memory, which it is a part of");
        }
        info!(size, max_object = largest_body, "Caching in memory");

        let reporter = CacheReporter::new(name, memory.clone(), metrics)?;
        let shared = Arc::new(SharedCache {
            index: Index::new(size, memory, reporter.store.clone()).into(),
            films: Films::new(largest_body).into(),
            fetcher: Arc::clone(&fetcher),
            freshness,
            largest_body,
            reporter,
        });
        let weak = Arc::downgrade(&shared);
        memory.reclaim_with(Use::Cache, move || {
            weak.upgrade()
                .is_some_and(|shared| shared.index.lock().store.give_way())
        });
        Ok(Self {
            films: Arc::clone(&shared.films),
            shared: Some(shared),
            fetcher,
            freshness,
        })
    }

    /// Gives the headers by the deadline.
    pub(crate) async fn respond(
        &self,
        asked: Asked<'_>,
        wanted: Wanted<'_>,
        record: &mut RequestRecord,
    ) -> Result<Served, Refusal> {
        let image = match asked.range {
            Some(range) => Box::pin(self.seek(asked, range, wanted, record)).await?,
            None => self.whole(asked, wanted, record).await?,
        };
        let has_had_turn = image.has_had_turn;
        let mut served = image.serve(asked);
        let length = declared_length(served.response.headers());
        if let Some(payload) = served.response.body_mut()
            && length.is_none_or(|length| length > MAX_UNCHARGED_LENGTH)
        {
            payload.charge = Some(if has_had_turn {
                self.fetcher.memory.charge(Use::Sockets, SEND_COST)
            } else {
                self.fetcher.room_to_send(wanted).await?
            });
        }
        Ok(served)
    }

    /// Drops all that is stored for these URLs, or is on its way there. Gives the number of entries.
    pub(crate) fn purge<'a>(&self, urls: impl Iterator<Item = &'a Url>) -> usize {
        let Some(shared) = &self.shared else {
            return 0;
        };
        shared.reporter.purges.inc();
        urls.filter(|url| shared.index.lock().purge(url.as_str()))
            .count()
    }

    /// The whole file, through the cache if there is one.
    async fn whole(
        &self,
        asked: Asked<'_>,
        wanted: Wanted<'_>,
        record: &mut RequestRecord,
    ) -> Result<Representation, Refusal> {
        if let Some(shared) = &self.shared {
            let request = CacheRequest::new(shared, asked, wanted);
            return request.respond(record).await;
        }
        // In a box, so that a hit does not carry the kilobytes of a fetch.
        let fetched = Box::pin(self.fetcher.fetch(wanted, record.trail())).await?;
        Ok(self.relay(fetched))
    }

    /// A response that no cache of ours takes part in.
    fn relay(&self, mut fetched: Fetched) -> Representation {
        let headers = fetched.response.headers_mut();
        freshness::judge(&fetched.hops, &self.freshness, SystemTime::now(), headers);
        Representation::of_origin(fetched)
    }
}
