//! The stage between a client and the [`Fetcher`]: a shared cache in memory (RFC 9111), which also
//! collapses concurrent misses into one fetch.
//!
//! A `request` gets a whole image from the `store` or from a `flight`, as the `index` says, and `serve`
//! makes the client's response of that. Only `films` has a part fetched. `freshness` says what may be
//! stored and reused, and `status` tells where a response came from.

mod failure;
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

use tracing::{info, warn};
use url::Url;

use crate::freshness;
use crate::headers::ByteRange;
use crate::memory::Use;
use crate::refusal::Refusal;
use crate::telemetry::{Metrics, RequestRecord};
use crate::upstream::validation::declared_length;
use crate::upstream::{Extent, Fetched, Fetcher, SEND_COST, Wanted};
use crate::util::BoxError;
use films::Films;
use flight::SharedCache;
use index::Index;
use request::CacheRequest;
use serve::Representation;
pub(crate) use serve::{Asked, Payload, Served};
use status::{CacheReporter, CacheStatus, ForwardReason};
pub(crate) use store::Settings;

/// The limit on a body that needs no more memory for its way out than its connection has paid for.
const MAX_UNCHARGED_LENGTH: u64 = 16 << 10;

/// The stage that answers a client's conditions and ranges, from memory or from an origin.
pub(crate) struct Cache {
    /// `None` under `--cache-size 0`, when every body streams past.
    shared: Option<Arc<SharedCache>>,
    films: Films,
    fetcher: Arc<Fetcher>,
    freshness: freshness::Settings,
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
        let memory = &fetcher.memory;
        let largest_body = settings.as_ref().map_or(0, |it| it.largest_body(memory));
        let films = Films::new(largest_body);
        let mut shared = None;
        if let Some(settings) = settings {
            let size = settings.size(memory);
            if settings.max_size > Some(size) {
                warn!(
                    "--cache-size is more than the {size} bytes of --memory, which it is a part of"
                );
            }
            info!(size, max_object = largest_body, "Caching in memory");
            let reporter = CacheReporter::new(name, memory.clone(), metrics)?;
            let cache = Arc::new(SharedCache {
                index: Index::new(size, memory, reporter.store.clone()).into(),
                films: films.clone(),
                fetcher: Arc::clone(&fetcher),
                freshness,
                largest_body,
                reporter,
            });
            let weak = Arc::downgrade(&cache);
            memory.reclaim_with(Use::Cache, move || {
                weak.upgrade()
                    .is_some_and(|it| it.index.lock().store.give_way())
            });
            shared = Some(cache);
        }
        Ok(Self {
            shared,
            films,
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

    /// What a range is cut from: the whole file, unless this is a film.
    async fn seek(
        &self,
        asked: Asked<'_>,
        range: ByteRange,
        wanted: Wanted<'_>,
        record: &mut RequestRecord,
    ) -> Result<Representation, Refusal> {
        if self.films.type_of(wanted.url()).is_none() {
            match self.whole(asked, wanted, record).await {
                Ok(whole) => {
                    let streams_past = matches!(whole.body, Some(serve::Body::Origin(_)));
                    let is_film = streams_past && self.films.note(wanted.url(), &whole.headers);
                    if !is_film || !whole.has_part_for(asked) {
                        return Ok(whole);
                    }
                }
                Err(Refusal::TooLarge(Some(media))) => self.films.remember(wanted.url(), media),
                Err(refusal) => return Err(refusal),
            }
        }
        if let Some(content_type) = self.films.type_of(wanted.url()) {
            let extent = Extent::Part(range, &content_type);
            let part = self.part(Wanted { extent, ..wanted }, record).await?;
            if part.will_do_for(asked) {
                return Ok(part);
            }
        }
        self.whole(asked, wanted, record).await
    }

    async fn whole(
        &self,
        asked: Asked<'_>,
        wanted: Wanted<'_>,
        record: &mut RequestRecord,
    ) -> Result<Representation, Refusal> {
        match &self.shared {
            Some(shared) => {
                CacheRequest::new(shared, asked, wanted)
                    .respond(record)
                    .await
            }
            None => {
                // In a box, so that a hit does not carry the kilobytes of a fetch.
                let fetched = Box::pin(self.fetcher.fetch(wanted, record.trail())).await?;
                Ok(self.relay(fetched))
            }
        }
    }

    /// Fetches a part of a film. Its URL is a film's for as long as the responses bear that out.
    async fn part(
        &self,
        wanted: Wanted<'_>,
        record: &mut RequestRecord,
    ) -> Result<Representation, Refusal> {
        let fetched = self.fetcher.fetch(wanted, record.trail()).await;
        let mut part = fetched.map(|fetched| self.relay(fetched));
        match &part {
            Ok(part) if part.body.is_none() => {}
            Ok(part) => drop(self.films.note(wanted.url(), &part.headers)),
            Err(_) => self.films.forget(wanted.url()),
        }
        if let Some(shared) = &self.shared {
            let status = CacheStatus::Origin(ForwardReason::Bypass);
            let headers = part.as_mut().ok().map(|part| &mut part.headers);
            shared.reporter.report(status, None, headers, record);
        }
        part
    }

    /// A response that no cache of ours takes part in.
    fn relay(&self, mut fetched: Fetched) -> Representation {
        freshness::judge(
            &fetched.hops,
            &self.freshness,
            SystemTime::now(),
            fetched.response.headers_mut(),
        );
        Representation::of_origin(fetched)
    }
}
