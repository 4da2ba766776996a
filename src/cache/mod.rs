//! A shared cache in memory (RFC 9111), which also turns a crowd into one fetch.
//!
//! The `index` says what a request gets: an `entry`, a share in another's `flight`, or a
//! flight of its own. A flight's answer is judged by its `terms`, and `fill`s a `body`.

mod body;
mod entry;
mod fill;
mod flight;
mod index;
mod keeper;
mod offer;
mod report;
mod room;
mod serve;
mod terms;
mod variant;
mod wishes;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, Response};
use parking_lot::Mutex;

use crate::fetch::{FetchRequest, Fetcher, ValidatedBody};
use crate::live::BoxError;
use crate::refusal::Refusal;
use crate::telemetry::{Metrics, RequestRecord};
pub(crate) use body::{BodyEvent, BodyReader};
use entry::Entry;
use flight::{Flight, FlightStart, FlightState, LeaderResult};
use index::{CacheIndex, Lookup};
use keeper::FillThread;
use report::{CacheReporter, CacheStatus, ForwardReason};

/// How many flights a request may wait for: the first may show that the answer varies, or time out.
const MAX_WAITS: u8 = 2;

type CacheResult = Result<Response<Payload>, Refusal>;

pub(crate) struct Settings {
    /// In bytes, as is the next.
    pub(crate) size: usize,
    pub(crate) max_object: usize,
    pub(crate) transfer_timeout: Option<Duration>,
    /// Ours, as a member of `Cache-Status`.
    pub(crate) name: String,
}

pub(crate) struct Cache {
    settings: Settings,
    fetcher: Arc<Fetcher>,
    index: Mutex<CacheIndex>,
    keeper: FillThread,
    report: CacheReporter,
}

pub(crate) enum Payload {
    Nothing,
    Origin(ValidatedBody),
    Stored(BodyReader),
}

impl From<Option<ValidatedBody>> for Payload {
    fn from(relay: Option<ValidatedBody>) -> Self {
        relay.map_or(Self::Nothing, Self::Origin)
    }
}

impl Cache {
    pub(crate) fn new(
        settings: Settings,
        fetcher: Arc<Fetcher>,
        metrics: Option<&Metrics>,
    ) -> Result<Self, BoxError> {
        let report = CacheReporter::new(&settings.name, metrics)?;
        Ok(Self {
            index: Mutex::new(CacheIndex::new(settings.size, report.gauges.clone())),
            keeper: FillThread::start()?,
            settings,
            fetcher,
            report,
        })
    }

    pub(crate) async fn respond(
        self: &Arc<Self>,
        order: FetchRequest<'_>,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let mut waits_left = MAX_WAITS;
        let (response, source) = loop {
            let plan = self.index.lock().plan(order, &self.fetcher, waits_left > 0);
            match plan {
                Lookup::Hit(entry) => {
                    break (Ok(serve::from(&entry, order, None)), CacheStatus::Hit);
                }
                Lookup::Bypass(miss, stored) => {
                    break (
                        Box::pin(self.bypass(order, stored, record)).await,
                        CacheStatus::Origin(miss),
                    );
                }
                Lookup::Lead(miss, start) => break self.lead(order, miss, start, record).await,
                Lookup::Join(miss, mut interest) => {
                    let joined_at = Instant::now();
                    match flight::wait(&mut interest, order, &self.fetcher).await {
                        FlightState::Shared(entry) if entry.suits(order, &self.fetcher) => {
                            break (
                                Ok(serve::from(&entry, order, Some(interest))),
                                CacheStatus::Shared(miss),
                            );
                        }
                        // One who came late has not had its share of patience.
                        FlightState::TimedOut(refusal, after)
                            if joined_at.elapsed() > after / 2 =>
                        {
                            break (Err(refusal), CacheStatus::Shared(miss));
                        }
                        FlightState::Shared(_) | FlightState::TimedOut(..) => waits_left -= 1,
                        FlightState::Pending | FlightState::Released => waits_left = 0,
                    }
                }
            }
        };
        self.report.tell(source, response)
    }

    async fn bypass(
        &self,
        order: FetchRequest<'_>,
        stored: Option<Arc<Entry>>,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let response = self.fetcher.fetch(order, record).await?;
        // RFC 9111, section 4.3.5: a HEAD or a range can show that the body has changed.
        if let Some(stored) = stored
            && response.status().is_success()
            && !stored.has_validators_of(response.headers())
        {
            self.index.lock().supersede(&stored.key, stored.asked_at);
        }
        Ok(response.map(Payload::from))
    }

    async fn lead(
        self: &Arc<Self>,
        order: FetchRequest<'_>,
        miss: ForwardReason,
        start: FlightStart,
        record: &mut RequestRecord,
    ) -> (CacheResult, CacheStatus) {
        let asks_our_conditions = start.stale.is_some();
        let (led, interest) = Flight::lead(self, order, start, record).await;
        match led {
            Ok(LeaderResult::Stored(entry)) => {
                // If not, the origin has judged the reader's.
                let headers = if asks_our_conditions {
                    order.headers
                } else {
                    &HeaderMap::new()
                };
                let source = match entry.is_worth_storing() {
                    true => CacheStatus::Stored(miss),
                    false => CacheStatus::Origin(miss),
                };
                let response =
                    serve::from(&entry, FetchRequest { headers, ..order }, Some(interest));
                (Ok(response), source)
            }
            Ok(LeaderResult::Revalidated(entry, amendments)) => {
                let mut response = serve::from(&entry, order, None);
                response.headers_mut().extend(amendments);
                (Ok(response), CacheStatus::Revalidated(miss))
            }
            Ok(LeaderResult::Passed(response)) => {
                (Ok(response.map(Payload::from)), CacheStatus::Origin(miss))
            }
            Err(refusal) => (Err(refusal), CacheStatus::Origin(miss)),
        }
    }
}
