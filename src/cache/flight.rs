//! One fetch for all who want it. It is a task of its own, so it outlives the reader who
//! began it, and ends when the last one leaves.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, Method, StatusCode};
use tokio::sync::{oneshot, watch};

use super::Cache;
use super::body::abandoned;
use super::entry::Entry;
use super::serve::opaque;
use super::variant::CacheKey;
use crate::admission::Admitted;
use crate::deadline::sleep_or_wait;
use crate::fetch::{FetchRequest, Fetcher, ValidatedResponse};
use crate::refusal::Refusal;
use crate::target::Target;
use crate::telemetry::RequestRecord;
use crate::upstream::Redirects;

pub(super) type FlightSender = watch::Sender<FlightState>;
/// Held by each who waits for a flight, or reads its body.
pub(super) type Waiter = watch::Receiver<FlightState>;

/// What those who wait are told.
#[derive(Clone)]
pub(super) enum FlightState {
    Pending,
    Shared(Arc<Entry>),
    /// Each fetches for itself.
    Released,
    /// After so long. Fetching again would double their wait, and the load on an origin that has too much.
    TimedOut(Refusal, Duration),
}

/// What the reader who began it is told.
pub(super) enum LeaderResult {
    Stored(Arc<Entry>),
    /// With what the 304 changed, which holds even if it forbids storing.
    Revalidated(Arc<Entry>, HeaderMap),
    Passed(Box<ValidatedResponse>),
}

pub(super) struct FlightStart {
    pub(super) key: CacheKey,
    pub(super) asked_at: Instant,
    /// To be revalidated.
    pub(super) stale: Option<Arc<Entry>>,
    pub(super) news: FlightSender,
    pub(super) interest: Waiter,
}

pub(super) struct Flight {
    pub(super) cache: Arc<Cache>,
    pub(super) key: CacheKey,
    pub(super) news: FlightSender,
    pub(super) asked_at: Instant,
    pub(super) rules_version: u64,
    leader: Option<oneshot::Sender<Result<LeaderResult, Refusal>>>,
    target: Admitted,
    headers: HeaderMap,
    client: Option<IpAddr>,
}

/// For an answer that the waiter can use, or for the news that there is none.
pub(super) async fn wait(
    interest: &mut Waiter,
    order: FetchRequest<'_>,
    fetcher: &Fetcher,
) -> FlightState {
    let is_settled = |outcome: &FlightState| match outcome {
        FlightState::Pending => false,
        // A body of unknown length may yet outgrow the cache, and then serves one reader only.
        FlightState::Shared(entry) => entry.body.length().is_some() || !entry.suits(order, fetcher),
        FlightState::Released | FlightState::TimedOut(..) => true,
    };
    interest
        .wait_for(is_settled)
        .await
        .map_or(FlightState::Released, |outcome| outcome.clone())
}

impl Flight {
    pub(super) async fn lead(
        cache: &Arc<Cache>,
        order: FetchRequest<'_>,
        FlightStart {
            key,
            asked_at,
            stale,
            news,
            interest,
        }: FlightStart,
        record: &mut RequestRecord,
    ) -> (Result<LeaderResult, Refusal>, Waiter) {
        let (leader, led) = oneshot::channel();
        let flight = Self {
            cache: Arc::clone(cache),
            key,
            news,
            asked_at,
            rules_version: cache.fetcher.admission.rules.version(),
            leader: Some(leader),
            target: order.target.clone(),
            headers: order.headers.clone(),
            client: order.client,
        };
        tokio::spawn(flight.fly(stale));
        let led = led.await.unwrap_or_else(|_| Err(abandoned()));
        if led
            .as_ref()
            .map_or_else(Refusal::is_about_origin_response, |_| true)
        {
            record.origin_responded();
        }
        (led, interest)
    }

    pub(super) fn order(&self) -> FetchRequest<'_> {
        FetchRequest {
            target: &self.target,
            method: &Method::GET,
            headers: &self.headers,
            client: self.client,
        }
    }

    pub(super) fn tell_the_leader(&mut self, led: Result<LeaderResult, Refusal>) {
        let _ = self.leader.take().map(|leader| leader.send(led));
    }

    /// Ends when nobody is left, or when the transfer has taken too long.
    pub(super) async fn cause_to_stop(&self) -> Refusal {
        let is_deserted = async {
            loop {
                self.news.closed().await;
                // Readers join under this lock.
                let mut index = self.cache.index.lock();
                if self.news.is_closed() {
                    break index.resign(&self.key, &self.news);
                }
            }
        };
        let time_left = self
            .cache
            .settings
            .transfer_timeout
            .map(|limit| limit.saturating_sub(self.asked_at.elapsed()));
        tokio::select! {
            _ = is_deserted => abandoned(),
            () = sleep_or_wait(time_left) => Refusal::TransferTimeout,
        }
    }

    async fn fly(self, stale: Option<Arc<Entry>>) {
        let fetched = tokio::select! {
            biased;
            fetched = self.fetch(stale) => fetched,
            cause = self.cause_to_stop() => Err(cause),
        };
        match fetched {
            Ok((response, confirmed)) => self.settle(response, confirmed),
            Err(refusal) => self.fail(refusal),
        }
    }

    /// The answer, and the stale entry if the answer says that it still holds.
    async fn fetch(
        &self,
        stale: Option<Arc<Entry>>,
    ) -> Result<(ValidatedResponse, Option<Arc<Entry>>), Refusal> {
        let fetch = async |headers: &HeaderMap| {
            self.cache
                .fetcher
                .fetch(
                    FetchRequest {
                        headers,
                        ..self.order()
                    },
                    &mut RequestRecord::default(),
                )
                .await
        };
        let Some(stale) = stale else {
            return Ok((fetch(&self.headers).await?, None));
        };
        let response = fetch(&self.headers_asking_about(Some(&stale))).await?;
        match response.status() {
            StatusCode::NOT_MODIFIED if confirms(&response, &stale) => Ok((response, Some(stale))),
            StatusCode::NOT_MODIFIED => Ok((fetch(&self.headers_asking_about(None)).await?, None)),
            _ => Ok((response, None)),
        }
    }

    /// The reader's headers, with our conditions in place of its own.
    fn headers_asking_about(&self, stale: Option<&Entry>) -> HeaderMap {
        let mut headers = self.headers.clone();
        for (condition, validator) in [(IF_NONE_MATCH, ETAG), (IF_MODIFIED_SINCE, LAST_MODIFIED)] {
            match stale.and_then(|stale| stale.headers.get(&validator)) {
                Some(value) => headers.insert(condition, value.clone()),
                None => headers.remove(condition),
            };
        }
        headers
    }

    fn fail(mut self, refusal: Refusal) {
        let mut index = self.cache.index.lock();
        index.resign(&self.key, &self.news);
        // A reload takes nothing from others if the origin is down, or dislikes that one request.
        let is_gone = match &refusal {
            Refusal::OriginStatus(status) => matches!(status.as_u16(), 401 | 403 | 404 | 410 | 451),
            other => other.is_about_origin_response(),
        };
        if is_gone {
            index.supersede(&self.key, self.asked_at);
        }
        drop(index);
        if refusal.status_and_text().0 == StatusCode::GATEWAY_TIMEOUT {
            self.news.send_replace(FlightState::TimedOut(
                refusal.clone(),
                self.asked_at.elapsed(),
            ));
        }
        self.tell_the_leader(Err(refusal));
    }
}

/// However a flight ends, nobody is left waiting: they see the channel close.
impl Drop for Flight {
    fn drop(&mut self) {
        self.cache.index.lock().resign(&self.key, &self.news);
    }
}

/// A validator means nothing at another URL, and a 304 that names another is about another body.
fn confirms(not_modified: &ValidatedResponse, stale: &Entry) -> bool {
    let last = |redirects: &[Target]| redirects.last().map(Target::without_credentials);
    let both = |name| (not_modified.headers().get(&name), stale.headers.get(&name));
    let is_same_body = match (both(ETAG), both(LAST_MODIFIED)) {
        ((Some(new), old), _) => {
            old.is_some_and(|old| opaque(new.as_bytes()) == opaque(old.as_bytes()))
        }
        (_, (Some(new), Some(old))) => new == old,
        _ => true,
    };
    is_same_body && last(Redirects::of(not_modified)) == last(&stale.redirects)
}
