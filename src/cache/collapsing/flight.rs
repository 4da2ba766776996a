//! The first half of a flight: the request to the origin, and its cancellation.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, Method, StatusCode};
use tokio::sync::oneshot;
use tracing::debug;

use super::index::CacheIndex;
use super::shared::SharedCache;
use super::state::{FlightHandle, FlightState};
use crate::admission::Admitted;
use crate::cache::policy::CacheKey;
use crate::cache::store::Entry;
use crate::headers::conditional;
use crate::refusal::Refusal;
use crate::target::Target;
use crate::telemetry::RequestRecord;
use crate::upstream::{FetchRequest, Redirects, ValidatedResponse};
use crate::util::{sleep_or_wait, time_left};

/// The outcome of a flight, as its leader gets it.
pub(crate) enum LeaderResult {
    Stored(Arc<Entry>),
    /// The entry, and the headers that the 304 updated. Those hold even if they forbid storing.
    Revalidated(Arc<Entry>, HeaderMap),
    Passed(Box<ValidatedResponse>),
}

/// One fetch, shared by every request that wants its response.
pub(super) struct Flight {
    pub(super) cache: Arc<SharedCache>,
    pub(super) key: CacheKey,
    pub(super) handle: FlightHandle,
    pub(super) rules_version: u64,
    /// `None` for a refresh, and once the leader has been told.
    leader: Option<oneshot::Sender<Result<LeaderResult, Refusal>>>,
    target: Admitted,
    headers: HeaderMap,
    client: Option<IpAddr>,
}

impl Flight {
    pub(super) fn new(
        cache: &Arc<SharedCache>,
        request: FetchRequest<'_>,
        key: CacheKey,
        handle: FlightHandle,
        leader: Option<oneshot::Sender<Result<LeaderResult, Refusal>>>,
    ) -> Self {
        Self {
            cache: Arc::clone(cache),
            key,
            handle,
            rules_version: cache.fetcher.admission.rules.version(),
            leader,
            target: request.target.clone(),
            headers: request.headers.clone(),
            client: request.client,
        }
    }

    pub(super) fn request(&self) -> FetchRequest<'_> {
        FetchRequest {
            target: &self.target,
            method: &Method::GET,
            headers: &self.headers,
            client: self.client,
            background: self
                .handle
                .refresh
                .as_ref()
                .map(|refresh| &refresh.background),
        }
    }

    /// False if the flight was not registered.
    pub(super) fn unregister(&self, index: &mut CacheIndex) -> bool {
        index.flights.unregister(&self.key, &self.handle.sender)
    }

    pub(super) fn notify_leader(&mut self, result: Result<LeaderResult, Refusal>) {
        let _ = self.leader.take().map(|leader| leader.send(result));
    }

    /// Completes when the last client has left, or when the transfer has taken too long.
    pub(super) async fn cancellation(&self) -> Refusal {
        let all_have_left = async {
            loop {
                self.handle.sender.closed().await;
                // Clients join under this lock.
                let mut index = self.cache.index.lock();
                if self.handle.sender.is_closed() {
                    break self.unregister(&mut index);
                }
            }
        };
        let limit = time_left(
            self.cache.settings.transfer_timeout,
            self.handle.requested_at,
        );
        tokio::select! {
            _ = all_have_left => Refusal::Cancelled,
            () = sleep_or_wait(limit) => Refusal::TransferTimeout,
        }
    }

    /// The response, and the stale entry if the response says that it still holds.
    pub(super) async fn fetch(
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

    /// The client's headers, with our conditions in place of its own.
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

    pub(super) fn note_failure(&self, index: &mut CacheIndex, cause: &Refusal) {
        index.note_failure(self.request().url(), self.handle.requested_at, cause);
        if self.handle.refresh.is_some() {
            debug!(%cause, "a background refresh failed");
            self.cache.refresh_failures.inc();
        }
    }

    pub(super) fn fail(mut self, refusal: Refusal) {
        let mut index = self.cache.index.lock();
        self.unregister(&mut index);
        self.note_failure(&mut index, &refusal);
        drop(index);
        let has_timed_out = refusal.status_and_text().0 == StatusCode::GATEWAY_TIMEOUT;
        let waited = has_timed_out.then(|| self.handle.requested_at.elapsed());
        self.handle
            .sender
            .send_replace(FlightState::Failed(refusal.clone(), waited));
        self.notify_leader(Err(refusal));
    }
}

/// Unregisters the flight however it ends. Its waiters see the channel close.
impl Drop for Flight {
    fn drop(&mut self) {
        let mut index = self.cache.index.lock();
        index.flights.end(&self.key, &self.handle.sender);
    }
}

/// Whether a 304 is about the stale entry's body: it comes from the same URL, and names no other
/// validator.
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
