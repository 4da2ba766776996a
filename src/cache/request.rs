//! A request's way through the cache: it gets an entry, leads a flight, or joins one.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use tracing::debug;

use super::SharedCache;
use super::flight::{Flight, LeaderResult};
use super::index::{FlightState, Plan, Waiter};
use super::outcomes::Failure;
use super::serve::{Asked, Representation};
use super::status::{CacheStatus, ForwardReason};
use super::store::Entry;
use crate::freshness::RequestDirectives;
use crate::refusal::Refusal;
use crate::telemetry::RequestRecord;
use crate::upstream::Wanted;

/// The limit on how long a new response is held back for its body. After it, the body streams.
const MAX_WAIT_FOR_BODY: Duration = Duration::from_secs(10);

/// An image from the cache or through it.
type CacheResult = Result<Representation, Refusal>;

/// One request, and the cache that it is for.
pub(super) struct CacheRequest<'a> {
    shared: &'a Arc<SharedCache>,
    wanted: Wanted<'a>,
    directives: RequestDirectives,
    asked: Asked<'a>,
}

impl<'a> CacheRequest<'a> {
    pub(super) fn new(shared: &'a Arc<SharedCache>, asked: Asked<'a>, wanted: Wanted<'a>) -> Self {
        Self {
            shared,
            wanted,
            directives: asked.directives(),
            asked,
        }
    }

    pub(super) async fn respond(&self, record: &mut RequestRecord) -> CacheResult {
        let url = self.wanted.url().as_str();
        let mut may_wait = true;
        let mut first_miss = None;
        loop {
            let stored = self.shared.index.lock().store.get(url).cloned();
            let admitted = stored.as_ref().filter(|entry| self.admits(entry));
            if let Some(entry) = admitted
                && let Some(hit) = self.hit(entry, record)
            {
                return Ok(hit);
            }
            let plan = self.shared.index.lock().plan(
                url,
                stored.as_ref(),
                &self.directives,
                may_wait,
                self.shared.fetcher.versions(),
            );
            let Some(plan) = plan else {
                continue;
            };
            let stale = admitted.cloned();
            // An entry takes its room for as long as it is held.
            drop(stored);
            let began = *first_miss.get_or_insert_with(Instant::now);
            match Box::pin(self.follow(plan, stale, record)).await {
                // The leader has waited for memory as long as it may, and this request has not.
                Some((Err(Refusal::Overloaded), CacheStatus::Shared(_)))
                    if began.elapsed() < self.shared.fetcher.max_wait() => {}
                Some((outcome, status)) => return self.finish(outcome, status, record),
                None => may_wait = false,
            }
        }
    }

    /// Whether the rules and the sites' settings still admit an entry. That can take long, so it is not
    /// asked under the index's lock.
    fn admits(&self, entry: &Entry) -> bool {
        entry.is_admitted(self.wanted.target, &self.shared.fetcher)
    }

    /// The entry, if it may be served with no wait for its origin.
    fn hit(&self, entry: &Arc<Entry>, record: &mut RequestRecord) -> Option<Representation> {
        let reporter = &self.shared.reporter;
        if entry.satisfies(&self.directives) {
            let mut hit = Representation::of_entry(entry, None);
            reporter.report(CacheStatus::Hit, Some(&mut hit), record);
            return Some(hit);
        }
        if !self.directives.accept_stale() || !entry.may_be_served_while_revalidating() {
            return None;
        }
        Flight::refresh(self.shared, self.wanted, entry);
        let mut stale = Representation::of_entry(entry, None);
        reporter.report_stale(CacheStatus::Hit, entry, None, &mut stale, record);
        Some(stale)
    }

    /// `None` if it has waited for a response that it cannot have.
    async fn follow(
        &self,
        plan: Plan,
        stale: Option<Arc<Entry>>,
        record: &mut RequestRecord,
    ) -> Option<(CacheResult, CacheStatus)> {
        let reason = match &stale {
            Some(entry) if entry.is_fresh() => ForwardReason::Request,
            Some(_) => ForwardReason::Stale,
            None => ForwardReason::Uri,
        };
        let deadline = self.wanted.deadline;
        match plan {
            Plan::Paused(cause, facts) => {
                record.shares(&facts);
                Some((Err(cause), CacheStatus::Paused))
            }
            Plan::Join(waiter) => {
                let joined = deadline.bound(pin!(self.join(waiter, record))).await;
                let outcome = joined.unwrap_or(Some(Err(Refusal::TransferTimeout)))?;
                Some((outcome, CacheStatus::Shared(reason)))
            }
            Plan::Lead(handle, waiter) => {
                let flight = Flight::new(self.shared, self.wanted, handle, stale);
                let led = pin!(self.lead(flight, waiter, reason, record));
                let led = deadline.bound(led).await;
                match led.unwrap_or(Err(Refusal::TransferTimeout)) {
                    Ok((image, status)) => Some((Ok(image), status)),
                    Err(cause) => Some((Err(cause), CacheStatus::Origin(reason))),
                }
            }
        }
    }

    /// Starts a flight, and waits for its response.
    async fn lead(
        &self,
        flight: Flight,
        mut waiter: Waiter,
        reason: ForwardReason,
        record: &mut RequestRecord,
    ) -> Result<(Representation, CacheStatus), Refusal> {
        let mut status = CacheStatus::Origin(reason);
        let result = flight.start(self.asked.may_need_less(), record).await?;
        let mut image = match result {
            LeaderResult::Filling(entry) => {
                // A range needs the length, which a body may show only by ending soon.
                if self.asked.range.is_some() {
                    waiter.outcome().await;
                }
                let image = self.read_along(&entry, waiter).await?;
                if entry.is_worth_storing() {
                    status = CacheStatus::Stored(reason);
                }
                image
            }
            LeaderResult::Revalidated(entry) => {
                status = CacheStatus::Revalidated(reason);
                Representation::of_entry(&entry, None)
            }
            LeaderResult::Passed(fetched) => Representation::of_origin(*fetched),
        };
        image.has_had_turn = true;
        Ok((image, status))
    }

    /// Waits for another's flight. `None` if the request has to fetch for itself.
    async fn join(&self, mut waiter: Waiter, record: &mut RequestRecord) -> Option<CacheResult> {
        debug!("joined a fetch in progress");
        match waiter.outcome().await {
            FlightState::Shared(entry, _) if self.admits(&entry) => {
                Some(self.read_along(&entry, waiter).await)
            }
            FlightState::Failed(cause, facts) => {
                record.shares(&facts);
                Some(Err(cause))
            }
            _ => None,
        }
    }

    /// An entry that is filling. It is held back until it is whole if a stale one could be served should
    /// it break off. The error is for when it does.
    async fn read_along(&self, entry: &Entry, mut waiter: Waiter) -> CacheResult {
        let is_older = |stored: Arc<Entry>| !Arc::ptr_eq(&stored.body, &entry.body);
        if entry.freshness.allows_stale()
            && self.fallback().is_some_and(is_older)
            && let Ok(Some(cause)) = timeout(MAX_WAIT_FOR_BODY, waiter.end()).await
        {
            return Err(cause);
        }
        Ok(Representation::of_entry(entry, Some(waiter)))
    }

    /// The entry that may be served in place of an outage. It is looked up anew, since it may have been
    /// withdrawn or purged during the fetch.
    fn fallback(&self) -> Option<Arc<Entry>> {
        let url = self.wanted.url().as_str();
        let entry = self.shared.index.lock().store.peek(url).cloned()?;
        if !self.admits(&entry) || self.directives.no_cache || !entry.may_be_served_on_error() {
            return None;
        }
        Some(entry)
    }

    /// Reports the outcome of a fetch, or else the stale entry that takes its place.
    fn finish(
        &self,
        mut outcome: CacheResult,
        status: CacheStatus,
        record: &mut RequestRecord,
    ) -> CacheResult {
        let reporter = &self.shared.reporter;
        if let Err(cause) = &outcome
            && Failure::of(cause) == Failure::Outage
            && let Some(entry) = self.fallback()
        {
            debug!(%cause, "serving a stale response");
            let mut stale = Representation::of_entry(&entry, None);
            reporter.report_stale(status, &entry, Some(cause), &mut stale, record);
            return Ok(stale);
        }
        reporter.report(status, outcome.as_mut().ok(), record);
        outcome
    }
}
