//! A request's way through the cache: it gets an entry, leads a flight, or joins one.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use tracing::debug;

use super::failure::Failure;
use super::flight::{Flight, LeaderResult, SharedCache};
use super::index::{FlightState, Plan, Waiter};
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

/// What the store held for a request.
struct Found {
    entry: Option<Arc<Entry>>,
    /// Whether the rules and the sites' settings still admit it.
    is_admitted: bool,
}

impl Found {
    fn usable(&self) -> Option<&Arc<Entry>> {
        self.entry.as_ref().filter(|_| self.is_admitted)
    }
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
        let mut may_wait = true;
        let mut first_miss = None;
        loop {
            let found = self.find(true);
            if let Some(entry) = found.usable()
                && let Some(hit) = self.hit(entry, record)
            {
                return Ok(hit);
            }
            let plan = self.shared.index.lock().plan(
                self.wanted.url().as_str(),
                found.entry.as_ref(),
                &self.directives,
                may_wait,
                self.shared.fetcher.versions(),
            );
            let Some(plan) = plan else {
                continue;
            };
            let stale = found.usable().cloned();
            drop(found);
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

    /// Looks in the store. The rules then run outside its lock, since they can take long.
    fn find(&self, is_use: bool) -> Found {
        let url = self.wanted.url().as_str();
        let entry = self.shared.index.lock().stored(url, is_use);
        let is_admitted = entry.as_ref().is_some_and(|entry| self.admits(entry));
        Found { entry, is_admitted }
    }

    fn admits(&self, entry: &Entry) -> bool {
        entry.is_admitted(self.wanted.target, &self.shared.fetcher)
    }

    /// The entry, if it may be served with no wait for its origin.
    fn hit(&self, entry: &Arc<Entry>, record: &mut RequestRecord) -> Option<Representation> {
        let mut stale = None;
        if !entry.satisfies(&self.directives) {
            if !self.directives.accept_stale() || !entry.may_be_served_while_revalidating() {
                return None;
            }
            Flight::refresh(self.shared, self.wanted, entry);
            stale = Some((&**entry, None));
        }
        let mut hit = Representation::of_entry(entry, None);
        (self.shared.reporter).report(CacheStatus::Hit, stale, Some(&mut hit.headers), record);
        Some(hit)
    }

    /// `None` if it has waited for a response that it cannot have.
    async fn follow(
        &self,
        plan: Plan,
        stale: Option<Arc<Entry>>,
        record: &mut RequestRecord,
    ) -> Option<(CacheResult, CacheStatus)> {
        const TIMED_OUT: CacheResult = Err(Refusal::TransferTimeout);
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
                let outcome = joined.unwrap_or(Some(TIMED_OUT))?;
                Some((outcome, CacheStatus::Shared(reason)))
            }
            Plan::Lead(handle, waiter) => {
                let flight = Flight::new(self.shared, self.wanted, handle, stale);
                let led = async {
                    let result = flight.lead(self.asked.may_need_less(), record).await;
                    let (mut outcome, status) = self.take_result(result, reason, waiter).await;
                    if let Ok(image) = &mut outcome {
                        image.has_had_turn = true;
                    }
                    (outcome, status)
                };
                let led = deadline.bound(pin!(led)).await;
                Some(led.unwrap_or((TIMED_OUT, CacheStatus::Origin(reason))))
            }
        }
    }

    async fn take_result(
        &self,
        result: Result<LeaderResult, Refusal>,
        reason: ForwardReason,
        mut waiter: Waiter,
    ) -> (CacheResult, CacheStatus) {
        match result {
            Ok(LeaderResult::Filling(entry)) => {
                // A range needs the length, which a body may show only by ending soon.
                if self.asked.range.is_some() {
                    waiter.outcome().await;
                }
                let outcome = self.read_along(&entry, waiter).await;
                if outcome.is_ok() && entry.is_worth_storing() {
                    (outcome, CacheStatus::Stored(reason))
                } else {
                    (outcome, CacheStatus::Origin(reason))
                }
            }
            Ok(LeaderResult::Revalidated(entry)) => (
                Ok(Representation::of_entry(&entry, None)),
                CacheStatus::Revalidated(reason),
            ),
            Ok(LeaderResult::Passed(fetched)) => (
                Ok(Representation::of_origin(*fetched)),
                CacheStatus::Origin(reason),
            ),
            Err(cause) => (Err(cause), CacheStatus::Origin(reason)),
        }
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
        let found = self.find(false);
        let entry = found.usable()?;
        (!self.directives.no_cache && entry.may_be_served_on_error()).then(|| Arc::clone(entry))
    }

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
            let stale_use = Some((&*entry, Some(cause)));
            reporter.report(status, stale_use, Some(&mut stale.headers), record);
            return Ok(stale);
        }
        let headers = outcome.as_mut().ok().map(|image| &mut image.headers);
        reporter.report(status, None, headers, record);
        outcome
    }
}
