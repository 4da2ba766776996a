//! One fetch for all who want it. It is a task of its own, so it outlives the reader who
//! began it, and ends when the last one leaves.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, Method, StatusCode};
use tokio::sync::oneshot;

use super::index::FlightStart;
use super::shared::SharedCache;
use super::state::{FlightSender, FlightState, Waiter};
use crate::admission::Admitted;
use crate::cache::policy::CacheKey;
use crate::cache::store::{Entry, abandoned};
use crate::headers::conditional;
use crate::refusal::Refusal;
use crate::target::Target;
use crate::telemetry::RequestRecord;
use crate::upstream::{FetchRequest, Redirects, ValidatedResponse};
use crate::util::sleep_or_wait;

/// What the reader who began it is told.
pub(crate) enum LeaderResult {
    Stored(Arc<Entry>),
    /// With what the 304 changed, which holds even if it forbids storing.
    Revalidated(Arc<Entry>, HeaderMap),
    Passed(Box<ValidatedResponse>),
}

pub(crate) struct Flight {
    pub(super) cache: Arc<SharedCache>,
    pub(super) key: CacheKey,
    pub(super) sender: FlightSender,
    pub(super) requested_at: Instant,
    pub(super) rules_version: u64,
    leader: Option<oneshot::Sender<Result<LeaderResult, Refusal>>>,
    target: Admitted,
    headers: HeaderMap,
    client: Option<IpAddr>,
}

impl Flight {
    /// Starts a flight as a task, and waits for its response.
    pub(crate) async fn lead(
        cache: &Arc<SharedCache>,
        request: FetchRequest<'_>,
        FlightStart {
            key,
            requested_at,
            stale,
            sender,
            waiter,
        }: FlightStart,
        record: &mut RequestRecord,
    ) -> (Result<LeaderResult, Refusal>, Waiter) {
        let (leader, result) = oneshot::channel();
        let flight = Self {
            cache: Arc::clone(cache),
            key,
            sender,
            requested_at,
            rules_version: cache.fetcher.admission.rules.version(),
            leader: Some(leader),
            target: request.target.clone(),
            headers: request.headers.clone(),
            client: request.client,
        };
        tokio::spawn(flight.run(stale));
        let result = result.await.unwrap_or_else(|_| Err(abandoned()));
        if result
            .as_ref()
            .map_or_else(Refusal::is_about_origin_response, |_| true)
        {
            record.origin_responded();
        }
        (result, waiter)
    }

    async fn run(self, stale: Option<Arc<Entry>>) {
        let fetched = tokio::select! {
            biased;
            fetched = self.fetch(stale) => fetched,
            cause = self.cancellation() => Err(cause),
        };
        match fetched {
            Ok((response, confirmed)) => self.handle_response(response, confirmed),
            Err(refusal) => self.fail(refusal),
        }
    }

    pub(super) fn request(&self) -> FetchRequest<'_> {
        FetchRequest {
            target: &self.target,
            method: &Method::GET,
            headers: &self.headers,
            client: self.client,
        }
    }

    pub(super) fn notify_leader(&mut self, result: Result<LeaderResult, Refusal>) {
        let _ = self.leader.take().map(|leader| leader.send(result));
    }

    /// Ends when nobody is left, or when the transfer has taken too long.
    pub(super) async fn cancellation(&self) -> Refusal {
        let all_have_left = async {
            loop {
                self.sender.closed().await;
                // Readers join under this lock.
                let mut index = self.cache.index.lock();
                if self.sender.is_closed() {
                    break index.unregister(&self.key, &self.sender);
                }
            }
        };
        let time_left = self
            .cache
            .settings
            .transfer_timeout
            .map(|limit| limit.saturating_sub(self.requested_at.elapsed()));
        tokio::select! {
            _ = all_have_left => abandoned(),
            () = sleep_or_wait(time_left) => Refusal::TransferTimeout,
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
                        ..self.request()
                    },
                    &mut RequestRecord::default(),
                )
                .await
        };
        let Some(stale) = stale else {
            return Ok((fetch(&self.headers).await?, None));
        };
        let response = fetch(&self.conditional_headers(Some(&stale))).await?;
        match response.status() {
            StatusCode::NOT_MODIFIED if confirms(&response, &stale) => Ok((response, Some(stale))),
            StatusCode::NOT_MODIFIED => Ok((fetch(&self.conditional_headers(None)).await?, None)),
            _ => Ok((response, None)),
        }
    }

    /// The reader's headers, with our conditions in place of its own.
    fn conditional_headers(&self, stale: Option<&Entry>) -> HeaderMap {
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
        index.unregister(&self.key, &self.sender);
        // A reload takes nothing from others if the origin is down, or dislikes that one request.
        let is_gone = match &refusal {
            Refusal::OriginStatus(status) => matches!(status.as_u16(), 401 | 403 | 404 | 410 | 451),
            other => other.is_about_origin_response(),
        };
        if is_gone {
            index.supersede(&self.key, self.requested_at);
        }
        drop(index);
        if refusal.status_and_text().0 == StatusCode::GATEWAY_TIMEOUT {
            self.sender.send_replace(FlightState::TimedOut(
                refusal.clone(),
                self.requested_at.elapsed(),
            ));
        }
        self.notify_leader(Err(refusal));
    }
}

/// However a flight ends, nobody is left waiting: they see the channel close.
impl Drop for Flight {
    fn drop(&mut self) {
        self.cache.index.lock().unregister(&self.key, &self.sender);
    }
}

/// A validator means nothing at another URL, and a 304 that names another is about another body.
fn confirms(not_modified: &ValidatedResponse, stale: &Entry) -> bool {
    let last = |redirects: &[Target]| redirects.last().map(Target::without_credentials);
    let both = |name| (not_modified.headers().get(&name), stale.headers.get(&name));
    let is_same_body = match (both(ETAG), both(LAST_MODIFIED)) {
        ((Some(new), old), _) => old.is_some_and(|old| {
            conditional::opaque(new.as_bytes()) == conditional::opaque(old.as_bytes())
        }),
        (_, (Some(new), Some(old))) => new == old,
        _ => true,
    };
    is_same_body && last(Redirects::of(not_modified)) == last(&stale.redirects)
}
