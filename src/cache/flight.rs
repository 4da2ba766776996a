//! A flight's task: the request to the origin, and the copying of its response into an entry.
//!
//! It runs on its leader's worker, and outlives a leader that leaves. It is cancelled when no client is
//! left, but first gets a minute to fill the cache if a floor forbids another fetch, or if it is one that
//! no client may need all of.
//!
//! A large body that one client wants is read at that client's pace, and gives way when others wait for
//! memory. Any other is read at the origin's pace.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::{ETAG, LAST_MODIFIED, VARY};
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::MutexGuard;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::debug;

use super::SharedCache;
use super::index::{FlightHandle, Index};
use super::outcomes::FailedFetch;
use super::store::{BodyEnd, Entry, Source, StoredBody};
use crate::admission::Admitted;
use crate::freshness::{self, Storable};
use crate::headers::{conditional, list};
use crate::memory::Use;
use crate::refusal::Refusal;
use crate::target::Target;
use crate::telemetry::{RequestRecord, SharedFailure, Trail};
use crate::upstream::{
    ChunkLimit, Extent, Fetched, ForwardedFor, Permit, ValidatedBody, Versions, Wanted,
};
use crate::util::Deadline;

/// How long from its start a flight may go on with no client, if it is to fill the cache regardless.
const MAX_UNATTENDED_TIME: Duration = Duration::from_mins(1);
/// The limit on a body that is read ahead of its client, which takes less than its connection would.
const MAX_UNPACED_LENGTH: u64 = 128 << 10;
/// How long a flight waits for a client that takes nothing. Its origin may hang up soon after, which
/// would break the image for the next client too.
const MAX_CLIENT_PAUSE: Duration = Duration::from_secs(5);

/// The outcome of a flight, as its leader gets it.
pub(super) enum LeaderResult {
    Filling(Arc<Entry>),
    Revalidated(Arc<Entry>),
    Passed(Box<Fetched>),
}

/// One fetch, shared by every request that wants its response.
pub(super) struct Flight {
    cache: Arc<SharedCache>,
    handle: FlightHandle,
    target: Admitted,
    forwarded_for: Option<ForwardedFor>,
    /// Its own, since its waiters may have more time left than its leader.
    deadline: Deadline,
    /// The entry to revalidate.
    stale: Option<Arc<Entry>>,
    versions: Versions,
    /// The highest floor of its hops' sites, so that no redirect gets round one.
    floor: Duration,
    /// Whether it fills the cache although no client is left.
    outlasts_clients: bool,
    /// Whether it has no leader, and renews an entry under `stale-while-revalidate`.
    is_refresh: bool,
    /// What the logs of its waiters say, should it fail.
    facts: SharedFailure,
    /// `None` for a refresh, and once the leader has been told.
    leader: Option<oneshot::Sender<(Result<LeaderResult, Refusal>, Trail)>>,
}

impl Flight {
    pub(super) fn new(
        cache: &Arc<SharedCache>,
        wanted: Wanted,
        handle: FlightHandle,
        stale: Option<Arc<Entry>>,
    ) -> Self {
        Self {
            cache: Arc::clone(cache),
            handle,
            target: wanted.target.clone(),
            forwarded_for: wanted.forwarded_for.cloned(),
            deadline: wanted.deadline.restarted(),
            stale: stale.filter(|entry| entry.has_validator()),
            versions: cache.fetcher.versions(),
            floor: cache.fetcher.sites.of(wanted.url()).floor,
            outlasts_clients: true,
            is_refresh: false,
            facts: SharedFailure::default(),
            leader: None,
        }
    }

    /// Starts it, and waits for its response.
    pub(super) async fn start(
        mut self,
        may_need_less: bool,
        record: &mut RequestRecord,
    ) -> Result<LeaderResult, Refusal> {
        let (leader, result) = oneshot::channel();
        self.leader = Some(leader);
        self.outlasts_clients = may_need_less;
        tokio::spawn(self.run());
        let (result, trail) = result.await.or(Err(Refusal::Cancelled))?;
        if let Some(own) = record.trail() {
            *own = trail;
        }
        result
    }

    /// Starts a flight with no leader for a stale entry, if it needs one.
    pub(super) fn refresh(cache: &Arc<SharedCache>, wanted: Wanted, stale: &Arc<Entry>) {
        let versions = cache.fetcher.versions();
        let planned = cache.index.lock().plan_refresh(stale, versions);
        if let Some(handle) = planned {
            cache.reporter.refreshes.inc();
            let mut flight = Self::new(cache, wanted, handle, Some(Arc::clone(stale)));
            flight.is_refresh = true;
            tokio::spawn(flight.run());
        }
    }

    async fn run(mut self) {
        let permit = tokio::select! {
            biased;
            permit = self.cache.fetcher.permit_for(self.wanted()) => permit,
            () = self.abandonment(Refusal::Overloaded, false) => Err(Refusal::Overloaded),
        };
        // In a box, so that a flight does not take its kilobytes while it waits.
        Box::pin(self.fly(permit)).await;
    }

    async fn fly(&mut self, permit: Result<Permit, Refusal>) {
        self.handle.requested_at = Instant::now();
        let mut trail = Trail::default();
        let fetched = tokio::select! {
            biased;
            fetched = self.fetch(permit, &mut trail) => fetched,
            () = self.cancellation() => Err(Refusal::Cancelled),
        };
        for hop in &trail.redirects {
            self.floor = self.floor.max(self.cache.fetcher.sites.of(hop.url()).floor);
        }
        self.facts = SharedFailure::of(&trail, self.target.trial());
        if let Some((entry, body)) = self.settle(fetched, trail) {
            self.fill(&entry, body).await;
        }
    }

    /// Tells the index and the leader how the fetch went. Gives the entry that is still to be filled, if
    /// any, and its body.
    fn settle(
        &mut self,
        fetched: Result<Fetched, Refusal>,
        trail: Trail,
    ) -> Option<(Arc<Entry>, ValidatedBody)> {
        let mut fetched = match fetched {
            Ok(fetched) => fetched,
            Err(cause) => {
                self.fail(&cause);
                self.tell_leader(Err(cause), trail);
                return None;
            }
        };
        if let Some(stale) = self.stale.take()
            && fetched.response.status() == StatusCode::NOT_MODIFIED
        {
            let entry = self.renew(&stale, fetched);
            self.tell_leader(Ok(LeaderResult::Revalidated(entry)), trail);
            return None;
        }
        let Some((entry, body)) = self.begin(&mut fetched) else {
            self.tell_leader(Ok(LeaderResult::Passed(fetched.into())), trail);
            return None;
        };
        // An empty body is whole with its headers, so it is stored before a client has those.
        let filling = if body.length() == Some(0) {
            drop(body);
            self.complete(&entry, &[]);
            None
        } else {
            Some((Arc::clone(&entry), body))
        };
        self.tell_leader(Ok(LeaderResult::Filling(entry)), trail);
        filling
    }

    fn tell_leader(&mut self, result: Result<LeaderResult, Refusal>, trail: Trail) {
        if let Some(leader) = self.leader.take() {
            let _ = leader.send((result, trail));
        }
    }

    fn wanted(&self) -> Wanted<'_> {
        Wanted {
            target: &self.target,
            extent: Extent::Whole,
            forwarded_for: self.forwarded_for.as_ref(),
            deadline: self.deadline,
        }
    }

    /// The origin's response. It is a 304 only if that is about the stale entry's body.
    async fn fetch(
        &self,
        permit: Result<Permit, Refusal>,
        trail: &mut Trail,
    ) -> Result<Fetched, Refusal> {
        let fetcher = &self.cache.fetcher;
        let mut permit = permit?;
        if let Some(stale) = &self.stale {
            let last_target = stale.source.redirects.last();
            let mut wanted = self.wanted();
            wanted.extent = Extent::IfChanged {
                url: last_target.unwrap_or(self.target.target()).url(),
                etag: stale.etag(),
                last_modified: stale.last_modified(),
            };
            let fetched = fetcher.fetch_with(permit, wanted, Some(trail)).await?;
            if fetched.response.status() != StatusCode::NOT_MODIFIED || confirms(&fetched, stale) {
                return Ok(fetched);
            }
            permit = fetcher.permit_for(self.wanted()).await?;
        }
        // This has no condition, so a 304 to it is a failure.
        fetcher.fetch_with(permit, self.wanted(), Some(trail)).await
    }

    /// Gives the response its caching headers, and says whether it may be stored.
    fn judge(&self, fetched: &mut Fetched) -> Storable {
        let now = SystemTime::now();
        let waited = self.handle.requested_at.elapsed();
        freshness::judge_for_cache(
            &fetched.hops,
            &self.cache.freshness,
            self.floor,
            now.checked_sub(waited).unwrap_or(now),
            fetched.response.headers_mut(),
        )
    }

    /// Makes a new entry around the body that a 304 has confirmed.
    fn renew(&self, stale: &Entry, mut fetched: Fetched) -> Arc<Entry> {
        stale.apply_to(&mut fetched.hops.last);
        let storable = self.judge(&mut fetched);
        let mut headers = stale.headers.to_map(0);
        for name in freshness::STATED.iter().chain(&[VARY]) {
            headers.remove(name);
        }
        // None of these describes the body's bytes.
        let updates = fetched.response.headers();
        headers.extend(list::only(&[LAST_MODIFIED, VARY], updates));
        headers.extend(list::only(&freshness::STATED, updates));
        let entry = self.entry(&headers, &fetched, storable, Arc::clone(&stale.body));
        self.index().renew(&self.handle, entry)
    }

    /// The entry for a response, and the body to fill it with. `None` if it streams past.
    fn begin(&self, fetched: &mut Fetched) -> Option<(Arc<Entry>, ValidatedBody)> {
        let mut storable = self.judge(fetched);
        let body = fetched.response.body().as_ref()?;
        // A body that ends at close looks the same when it is cut, so only a floor keeps it.
        if !body.detects_truncation() {
            storable.forbid_reuse();
        }
        let length = body.length();
        let stored = Arc::new(StoredBody::new(length));
        if !self.outlasts_clients && length.is_none_or(|length| length > MAX_UNPACED_LENGTH) {
            stored.pace();
        }
        let entry = self.entry(fetched.response.headers(), fetched, storable, stored);
        let is_too_large = length.is_some_and(|length| length > self.cache.largest_body);
        let is_of_use = entry.freshness.is_shareable || entry.is_worth_storing();
        if is_too_large || !is_of_use {
            self.index().pass(&self.handle, true);
            return None;
        }
        let entry = self.index().begin(&self.handle, entry)?;
        Some((entry, fetched.response.body_mut().take()?))
    }

    async fn fill(&self, entry: &Arc<Entry>, body: ValidatedBody) {
        let outcome = tokio::select! {
            biased;
            outcome = self.copy_body(entry, body) => outcome,
            () = self.cancellation() => Err(Refusal::Cancelled),
            () = self.deadline.passed() => Err(Refusal::TransferTimeout),
        };
        if let Err(cause) = outcome {
            if cause == Refusal::Evicted && entry.body.is_paced() {
                // Its one client may be to blame, which must not pause the URL for others.
                self.index().pass(&self.handle, false);
            } else {
                self.fail(&cause);
            }
            entry.body.end(BodyEnd::Aborted(cause));
        }
    }

    async fn copy_body(&self, entry: &Arc<Entry>, mut body: ValidatedBody) -> Result<(), Refusal> {
        while let Some(size) = self.next_size(entry, &body).await {
            let limit = ChunkLimit {
                size,
                needs_copy: false,
                may_be_joined: true,
            };
            let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx, limit)).await? else {
                self.complete(entry, &[]);
                return Ok(());
            };
            if !self.grow(entry, body.position()) {
                body = body.putting_back(chunk);
                break;
            }
            if body.has_reached_its_length() {
                self.complete(entry, &chunk);
                return Ok(());
            }
            entry.body.push(&chunk);
        }
        entry.body.end(BodyEnd::Outgrown(body.into()));
        Ok(())
    }

    /// Waits until more of the body is to be read, and says how much. `None` if it has given way,
    /// and streams past.
    async fn next_size(&self, entry: &Entry, body: &ValidatedBody) -> Option<usize> {
        let memory = &self.cache.fetcher.memory;
        let may_be_short = body.length().is_none() && body.position() < MAX_UNPACED_LENGTH;
        if !entry.body.is_paced() || (may_be_short && memory.is_roomy()) {
            return Some(ChunkLimit::ANY.size);
        }
        let mut gives_way = memory.used(Use::Waiting) > 0 && !may_be_short;
        if !gives_way {
            tokio::select! {
                biased;
                size = poll_fn(|cx| entry.body.poll_wanted(cx)) => return Some(size),
                () = self.handle.sender.closed() => {}
                () = sleep(MAX_CLIENT_PAUSE) => gives_way = !memory.is_roomy(),
            }
        }
        // Clients join under the lock, and one that has done so counts on the whole body.
        let mut index = self.index();
        if gives_way && entry.body.is_paced() {
            self.cache.reporter.store.full.inc();
            index.pass(&self.handle, false);
            return None;
        }
        entry.body.hurry();
        Some(ChunkLimit::ANY.size)
    }

    /// Makes room for the body to hold so many bytes. False if it has to stream past.
    fn grow(&self, entry: &Entry, total: u64) -> bool {
        if total > self.cache.largest_body {
            let url = self.target.target().url();
            self.cache.films.note(url, &entry.headers.to_map(0));
            self.index().pass(&self.handle, true);
            return false;
        }
        if entry.body.shortfall(total) == 0 {
            return true;
        }
        let mut index = self.index();
        let fits = index.store.grow(&entry.body, total);
        if !fits {
            index.pass(&self.handle, false);
        }
        fits
    }

    /// Stores the entry before its last chunk, so that a client that has the last byte finds it.
    fn complete(&self, entry: &Arc<Entry>, last: &[u8]) {
        self.index().complete(&self.handle, entry);
        entry.body.push(last);
        entry.body.end(BodyEnd::Complete);
    }

    fn entry(
        &self,
        headers: &HeaderMap,
        fetched: &Fetched,
        storable: Storable,
        body: Arc<StoredBody>,
    ) -> Entry {
        let source = Source::new(&fetched.hops, self.handle.requested_at, self.versions);
        let key = self.handle.key.clone();
        Entry::new(key, headers, &fetched.hops.last, storable, source, body)
    }

    /// Completes when no client is left, and the flight has no reason to go on without.
    async fn cancellation(&self) {
        let goes_on = self.outlasts_clients || !self.floor.is_zero();
        self.abandonment(Refusal::Cancelled, goes_on).await;
    }

    /// Fails the flight when no client is left, but not in its first minute if it `goes_on`.
    async fn abandonment(&self, cause: Refusal, goes_on: bool) {
        loop {
            self.handle.sender.closed().await;
            if goes_on {
                sleep_until(self.handle.requested_at + MAX_UNATTENDED_TIME).await;
            }
            // Clients join under the lock, so none can come between these two steps.
            let mut index = self.index();
            if self.handle.sender.is_closed() {
                return index.fail(&self.handle, self.failure(&cause));
            }
        }
    }

    fn fail(&self, cause: &Refusal) {
        if self.is_refresh {
            debug!(%cause, "a background refresh failed");
            self.cache.reporter.refresh_failures.inc();
        }
        self.index().fail(&self.handle, self.failure(cause));
    }

    fn failure(&self, cause: &Refusal) -> FailedFetch {
        FailedFetch {
            cause: cause.clone(),
            facts: self.facts.clone(),
            requested_at: self.handle.requested_at,
            floor: self.floor,
            versions: self.versions,
        }
    }

    fn index(&self) -> MutexGuard<'_, Index> {
        self.cache.index.lock()
    }
}

/// Takes the flight out of the index however it ends. Its waiters see the channel close.
impl Drop for Flight {
    fn drop(&mut self) {
        self.index().end(&self.handle);
    }
}

/// Whether a 304 is about the stale entry's body: it comes from the same URL, and names no other
/// validator.
fn confirms(not_modified: &Fetched, stale: &Entry) -> bool {
    let new_url = not_modified.hops.locations.last().map(Target::url);
    if new_url != stale.source.redirects.last().map(Target::url) {
        return false;
    }
    let headers = &not_modified.hops.last.headers;
    if let Some(new) = headers.get(ETAG) {
        let is_same = |old: &HeaderValue| conditional::weak_match(old.as_bytes(), new.as_bytes());
        return stale.etag().is_some_and(is_same);
    }
    match (headers.get(LAST_MODIFIED), stale.last_modified()) {
        (Some(new), Some(old)) => new == old,
        _ => true,
    }
}
