//! A flight's task: the request to the origin, and the copying of its response into an entry.

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{io, mem, thread};

use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, VARY};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{sleep, sleep_until};
use tracing::debug;

use super::index::{CacheIndex, FlightStart};
use super::registry::{FlightHandle, Waiter};
use crate::admission::Admitted;
use crate::cache::floor;
use crate::cache::key::key_for;
use crate::cache::status::CacheReporter;
use crate::cache::store::{BodyEnd, Entry, Settings, Source, StoredBody};
use crate::freshness::{self, Destination, Freshness, RequestDirectives, Storable};
use crate::headers::{conditional, list};
use crate::refusal::Refusal;
use crate::target::Target;
use crate::telemetry::{RequestRecord, SharedFailure, Trail};
use crate::upstream::request_headers::{Role, in_roles};
use crate::upstream::{FetchRequest, Fetched, Fetcher, ValidatedBody, Versions};
use crate::util::{Deadline, runtime};

/// The limit on how long waiters wait for a body of unknown length, which may be a live stream.
const MAX_WAIT_FOR_UNKNOWN_LENGTH: Duration = Duration::from_secs(10);
/// How long from its start a flight may go on with no client, if it is to fill the cache regardless.
const MAX_UNATTENDED_TIME: Duration = Duration::from_secs(60);

/// The part of the cache that a flight holds on to, since it can outlive its request.
pub(crate) struct SharedCache {
    pub(crate) index: Mutex<CacheIndex>,
    pub(crate) fetcher: Arc<Fetcher>,
    pub(crate) freshness: freshness::Settings,
    pub(crate) settings: Settings,
    pub(in crate::cache) reporter: CacheReporter,
    /// The thread that allocates all that is stored. The allocator reuses freed memory only for the
    /// thread that took it, so otherwise each worker would come to hold a cache's worth.
    fill_thread: Handle,
    _stop_fill_thread: oneshot::Sender<()>,
}

/// The outcome of a flight, as its leader gets it.
pub(crate) enum LeaderResult {
    Stored(Arc<Entry>),
    /// The entry, and the headers that the 304 updated. Those hold even if they forbid storing.
    Revalidated(Arc<Entry>, HeaderMap),
    Passed(Box<Fetched>),
}

/// One fetch, shared by every request that wants its response.
struct Flight {
    cache: Arc<SharedCache>,
    handle: FlightHandle,
    versions: Versions,
    trail: Trail,
    /// `None` for a refresh, and once the leader has been told.
    leader: Option<oneshot::Sender<(Result<LeaderResult, Refusal>, Trail)>>,
    target: Admitted,
    headers: HeaderMap,
    client: Option<IpAddr>,
    /// Its own, since its waiters may have more time left than its leader.
    deadline: Deadline,
    /// Whether it goes on when its clients have left: its leader may need no body, or a floor
    /// forbids another fetch.
    outlasts_clients: bool,
}

impl SharedCache {
    pub(in crate::cache) fn new(
        settings: Settings,
        freshness: freshness::Settings,
        fetcher: Arc<Fetcher>,
        reporter: CacheReporter,
    ) -> io::Result<Self> {
        let (runtime, (stop, stopped)) = (runtime::builder().build()?, oneshot::channel());
        let fill_thread = runtime.handle().clone();
        let thread = thread::Builder::new().name("cache".into());
        thread.spawn(move || runtime.block_on(stopped))?;
        let index = CacheIndex::new(settings.size, reporter.store.clone(), Arc::clone(&fetcher));
        Ok(Self {
            index: index.into(),
            fetcher,
            freshness,
            settings,
            reporter,
            fill_thread,
            _stop_fill_thread: stop,
        })
    }

    /// Starts a flight, and waits for its response. The leader holds a [`Waiter`] like any other client.
    pub(crate) async fn lead(
        self: &Arc<Self>,
        request: FetchRequest<'_>,
        start: FlightStart,
        record: &mut RequestRecord,
    ) -> (Result<LeaderResult, Refusal>, Waiter) {
        let (leader, result) = oneshot::channel();
        let mut flight = Flight::new(self, request, start.handle);
        if !start.forwards_conditions {
            flight.outlasts_clients |= conditional::is_conditional(request.headers);
            flight.remove_conditions();
        }
        flight.leader = Some(leader);
        tokio::spawn(flight.run(start.stale));
        let cancelled = |_| (Err(Refusal::Cancelled), Trail::default());
        let (result, trail) = result.await.unwrap_or_else(cancelled);
        if let Some(own) = record.trail() {
            *own = trail;
        }
        (result, start.waiter)
    }

    /// Starts a flight with no leader, for the whole of the variant that `request` is about.
    pub(crate) fn refresh(self: &Arc<Self>, request: FetchRequest, start: FlightStart) {
        self.reporter.refreshes.inc();
        let mut flight = Flight::new(self, request, start.handle);
        flight.remove_conditions();
        tokio::spawn(flight.run(start.stale));
    }
}

impl Flight {
    fn new(cache: &Arc<SharedCache>, request: FetchRequest, handle: FlightHandle) -> Self {
        Self {
            cache: Arc::clone(cache),
            outlasts_clients: handle.floor.is_some(),
            handle,
            versions: cache.fetcher.versions(),
            trail: Trail::default(),
            leader: None,
            target: request.target.clone(),
            headers: request.headers.clone(),
            client: request.client,
            deadline: request.deadline.restarted(),
        }
    }

    fn remove_conditions(&mut self) {
        in_roles(&[Role::Condition]).for_each(|name| drop(self.headers.remove(name)));
    }

    async fn run(mut self, mut stale: Option<Arc<Entry>>) {
        let mut trail = Trail::default();
        let fetched = tokio::select! {
            biased;
            fetched = self.fetch(&mut stale, &mut trail) => fetched,
            () = self.cancellation() => Err(Refusal::Cancelled),
        };
        self.handle.floor = (self.handle.floor).max(floor::met_on(&trail, &self.cache.fetcher));
        self.handle.facts = SharedFailure::of(&trail, self.target.trial());
        self.trail = trail;
        self.outlasts_clients |= self.handle.floor.is_some();
        // Under a floor, only a whole body will do for a plain GET.
        let is_plain = stale.is_none() && !conditional::is_conditional(&self.headers);
        let needs_body = is_plain && self.handle.floor.is_some();
        let fetched = fetched.and_then(|fetched| match fetched.response.status() {
            status if needs_body && status != StatusCode::OK => Err(Refusal::origin_status(status)),
            _ => Ok(fetched),
        });
        let mut fetched = match fetched {
            Ok(fetched) => fetched,
            Err(cause) => {
                self.fail(&cause);
                return self.notify_leader(Err(cause));
            }
        };
        let fill_thread = self.cache.fill_thread.clone();
        if let Some(stale) = stale {
            return drop(fill_thread.spawn(async move { self.renew(stale, fetched) }));
        }
        match self
            .judge(&mut fetched)
            .and_then(|it| self.worth_filling(&fetched, it))
        {
            Some(storable) => drop(fill_thread.spawn(self.fill(fetched, storable))),
            None => {
                self.index().pass(&self.handle, &fetched.response);
                self.notify_leader(Ok(LeaderResult::Passed(fetched.into())));
            }
        }
    }

    /// The origin's response. `stale` is taken away unless that says that it still holds.
    async fn fetch(
        &self,
        stale: &mut Option<Arc<Entry>>,
        trail: &mut Trail,
    ) -> Result<Fetched, Refusal> {
        let mut fetch = async |validators: [Option<&HeaderValue>; 2]| {
            let mut headers = self.headers.clone();
            for (name, value) in [IF_NONE_MATCH, IF_MODIFIED_SINCE]
                .into_iter()
                .zip(validators)
            {
                headers.extend(value.cloned().map(|value| (name, value)));
            }
            let request = FetchRequest {
                headers: &headers,
                ..self.request()
            };
            self.cache.fetcher.fetch(request, Some(trail)).await
        };
        // Under a floor every fetch is the same plain GET.
        if self.handle.floor.is_some() {
            *stale = None;
            return fetch([None; 2]).await;
        }
        let fetched = fetch(stale.as_deref().map_or([None; 2], Entry::validators)).await?;
        let is_not_modified = fetched.response.status() == StatusCode::NOT_MODIFIED;
        match stale.take_if(|stale| !is_not_modified || !confirms(&fetched, stale)) {
            Some(_) if is_not_modified => fetch([None; 2]).await,
            _ => Ok(fetched),
        }
    }

    /// Gives the response its caching headers, and says whether it may be stored.
    fn judge(&self, fetched: &mut Fetched) -> Option<Storable> {
        let (now, waited) = (SystemTime::now(), self.handle.requested_at.elapsed());
        let (asked, headers) = (
            now.checked_sub(waited).unwrap_or(now),
            fetched.response.headers_mut(),
        );
        let cache = Destination::Cache {
            floor: self.handle.floor,
        };
        freshness::judge(&fetched.hops, &self.cache.freshness, cache, asked, headers)
    }

    /// What to store of a response, if its body fits and anybody could use it.
    fn worth_filling(
        &self,
        Fetched { response, .. }: &Fetched,
        mut storable: Storable,
    ) -> Option<Storable> {
        let (body, freshness) = (response.body().as_ref()?, &mut storable.freshness);
        // A body that ends at close looks the same when it is truncated, so only a floor keeps it.
        if !body.detects_truncation() {
            *freshness = Freshness::expired(freshness.age).at_least(self.handle.floor?);
        }
        let has_validator = conditional::validators(response.headers()) != [None; 2];
        let is_of_use = freshness.is_shareable || freshness.allows_stale() || has_validator;
        let fits = body.length() <= Some(self.cache.settings.largest_body() as u64);
        (response.status() == StatusCode::OK && is_of_use && fits).then_some(storable)
    }

    /// Makes a new entry around the body that a 304 has confirmed.
    fn renew(mut self, stale: Arc<Entry>, mut fetched: Fetched) {
        stale.apply_to(&mut fetched.hops.last);
        let storable = self.judge(&mut fetched);
        // None of these describes the body's bytes.
        let mut updates = list::only(&[LAST_MODIFIED, VARY], fetched.response.headers());
        updates.extend(list::only(&freshness::STATED, fetched.response.headers()));
        let renewed = storable.map(|mut storable| {
            let mut headers = stale.headers.to_map(0);
            freshness::STATED
                .iter()
                .for_each(|name| drop(headers.remove(name)));
            headers.extend(updates.clone());
            // The body is still that of its variant.
            storable.freshness.vary = storable.freshness.vary.with(stale.freshness.vary);
            self.entry(headers, &fetched, storable, Arc::clone(&stale.body))
        });
        let renewed = self.index().renew(&self.handle, &stale, renewed);
        self.notify_leader(Ok(LeaderResult::Revalidated(
            renewed.unwrap_or(stale),
            updates,
        )));
    }

    async fn fill(mut self, mut fetched: Fetched, storable: Storable) {
        let length = fetched
            .response
            .body()
            .as_ref()
            .and_then(ValidatedBody::length);
        let body = StoredBody::new(length.map(|length| length as usize)).into();
        let entry = self.entry(fetched.response.headers().clone(), &fetched, storable, body);
        let directives = RequestDirectives::of(&self.headers);
        let entry = (self.cache.index.lock()).begin(&mut self.handle, entry, &directives);
        let Some((entry, body)) =
            entry.and_then(|entry| Some((entry, fetched.response.body_mut().take()?)))
        else {
            return self.notify_leader(Ok(LeaderResult::Passed(fetched.into())));
        };
        drop(fetched);
        self.notify_leader(Ok(LeaderResult::Stored(Arc::clone(&entry))));
        let outcome = tokio::select! {
            biased;
            outcome = self.copy_body(&entry, body) => outcome,
            () = self.cancellation() => Err(Refusal::Cancelled),
            () = self.deadline.passed() => Err(Refusal::TransferTimeout),
        };
        if let Err(cause) = outcome {
            self.fail(&cause);
            entry.body.end(BodyEnd::Aborted(cause));
        }
    }

    /// Fills the entry's body at the origin's pace, so that no client holds up another.
    async fn copy_body(&self, entry: &Arc<Entry>, mut body: ValidatedBody) -> Result<(), Refusal> {
        let (is_declared, mut filled) = (body.length().is_some(), 0);
        let mut wait_limit = pin!(sleep(MAX_WAIT_FOR_UNKNOWN_LENGTH));
        // Waiters that are released fetch for themselves, which a floor forbids.
        let mut may_release = !is_declared && self.handle.floor.is_none();
        loop {
            let chunk = tokio::select! {
                chunk = poll_fn(|cx| body.poll_chunk(cx, None)) => chunk?,
                () = &mut wait_limit, if may_release => {
                    may_release = false;
                    self.index().release(&self.handle);
                    continue;
                }
            };
            let chunk = match chunk {
                Some(chunk) if !body.has_reached_its_length() => chunk,
                last => {
                    self.index()
                        .complete(&self.handle, entry, &last.unwrap_or_default());
                    return Ok(());
                }
            };
            filled += chunk.len();
            let grow = || self.index().store.grow(&entry.body, filled);
            let is_too_large = filled > self.cache.settings.largest_body();
            if !is_declared && (is_too_large || grow().is_none()) {
                self.index().outgrow(&self.handle, is_too_large);
                let rest = body.putting_back(chunk).into();
                entry.body.end(BodyEnd::TooLarge(Some(rest)));
                return Ok(());
            }
            entry.body.push(&chunk);
        }
    }

    fn entry(
        &self,
        headers: HeaderMap,
        fetched: &Fetched,
        storable: Storable,
        body: Arc<StoredBody>,
    ) -> Entry {
        let key = key_for(self.request(), storable.freshness.vary, &self.cache.fetcher);
        let source = Source::new(&fetched.hops, self.handle.requested_at, self.versions);
        Entry::new(key.into(), headers, storable, source, body)
    }

    /// Completes when the last client has left.
    async fn cancellation(&self) {
        if self.outlasts_clients {
            sleep_until(self.handle.requested_at + MAX_UNATTENDED_TIME).await;
        }
        self.handle.sender.closed().await;
        // Another may have joined since, which it does under the lock.
        while !self.index().cancel(&self.handle) {
            self.handle.sender.closed().await;
        }
    }

    fn fail(&self, cause: &Refusal) {
        if self.handle.refresh.is_some() {
            debug!(%cause, "a background refresh failed");
            self.cache.reporter.refresh_failures.inc();
        }
        self.index().fail(&self.handle, cause);
    }

    fn request(&self) -> FetchRequest<'_> {
        FetchRequest {
            target: &self.target,
            method: &Method::GET,
            headers: &self.headers,
            client: self.client,
            deadline: self.deadline,
            background: self.handle.refresh.as_ref().map(|refresh| &refresh.0),
            stops_at_floor: false,
        }
    }

    fn index(&self) -> MutexGuard<'_, CacheIndex> {
        self.cache.index.lock()
    }

    fn notify_leader(&mut self, result: Result<LeaderResult, Refusal>) {
        if let Some(leader) = self.leader.take() {
            let _ = leader.send((result, mem::take(&mut self.trail)));
        }
    }
}

/// Takes the flight out of the index however it ends. Its waiters see the channel close.
impl Drop for Flight {
    fn drop(&mut self) {
        self.index().flights.end(&self.handle);
    }
}

/// Whether a 304 is about the stale entry's body: it comes from the same URL, and names no other
/// validator.
fn confirms(not_modified: &Fetched, stale: &Entry) -> bool {
    let last = |redirects: &[Target]| redirects.last().map(Target::without_credentials);
    let is_same_body = match (
        conditional::validators(not_modified.response.headers()),
        stale.validators(),
    ) {
        ([Some(new), _], [old, _]) => old.is_some_and(|old| {
            conditional::opaque(new.as_bytes()) == conditional::opaque(old.as_bytes())
        }),
        ([_, Some(new)], [_, Some(old)]) => new == old,
        _ => true,
    };
    is_same_body && last(&not_modified.hops.locations) == last(&stale.source.redirects)
}
