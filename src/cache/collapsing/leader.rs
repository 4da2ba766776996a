//! Starting a flight as a task of its own, for a leader or in the background.

use std::sync::Arc;

use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use tokio::sync::oneshot;

use super::flight::{Flight, LeaderResult};
use super::index::FlightStart;
use super::shared::SharedCache;
use super::state::Waiter;
use crate::cache::store::Entry;
use crate::refusal::Refusal;
use crate::telemetry::RequestRecord;
use crate::upstream::FetchRequest;

/// Starts a flight, and waits for its response. The leader holds a [`Waiter`] like any other client.
pub(crate) async fn lead(
    cache: &Arc<SharedCache>,
    request: FetchRequest<'_>,
    start: FlightStart,
    record: &mut RequestRecord,
) -> (Result<LeaderResult, Refusal>, Waiter) {
    let (leader, result) = oneshot::channel();
    let flight = Flight::new(cache, request, start.key, start.handle, Some(leader));
    tokio::spawn(run(flight, start.stale));
    let result = result.await.unwrap_or(Err(Refusal::Cancelled));
    if result
        .as_ref()
        .err()
        .is_none_or(Refusal::is_about_origin_response)
    {
        record.origin_responded();
    }
    (result, start.waiter)
}

/// Starts a flight with no leader, for the whole of the variant that `request` is about.
pub(crate) fn refresh(cache: &Arc<SharedCache>, request: FetchRequest, start: FlightStart) {
    let mut headers = request.headers.clone();
    for name in [IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE] {
        headers.remove(name);
    }
    let request = FetchRequest {
        headers: &headers,
        ..request
    };
    let flight = Flight::new(cache, request, start.key, start.handle, None);
    tokio::spawn(run(flight, start.stale));
}

async fn run(flight: Flight, stale: Option<Arc<Entry>>) {
    let fetched = tokio::select! {
        biased;
        fetched = flight.fetch(stale) => fetched,
        cause = flight.cancellation() => Err(cause),
    };
    match fetched {
        Ok((response, confirmed)) => flight.handle_response(response, confirmed),
        Err(refusal) => flight.fail(refusal),
    }
}
