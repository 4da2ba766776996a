//! The connections to all origins, in one pool for all workers.
//!
//! # States of a connection
//!
//! | State | Is polled by | Ends when |
//! | --- | --- | --- |
//! | Dialling | the request that found no idle connection | it is made, or another comes free first, which makes this one pending |
//! | In use | its request | the body has been read to its end. If it is dropped before, it closes |
//! | Pending | a task of its own, for a second at most | its dial is finished, or an unwanted body drained |
//! | Idle | the reaper, when its socket is readable | a request takes it, the origin closes it, another to that origin is silent, it expires, or it is the least recently used when the pool is full, or a descriptor or memory is needed |
//!
//! A connection that comes free goes to the request that has waited longest for its origin, or
//! else becomes idle. An idle one is a plain value, so any worker can take it.

mod connection;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::origin::Origin;
use crate::memory::{Charge, Memory, Use};
use crate::net::DescriptorBudget;
pub(super) use connection::{OriginConnection, SendError};

/// How long a connection may be idle.
const IDLE_TIMEOUT: Duration = Duration::from_mins(1);
/// How long a connection may be pending. A dial that needs longer has probably lost a packet.
const MAX_PENDING_TIME: Duration = Duration::from_secs(1);
/// The number of connections that come back before an idle one gives up its buffers. A busy
/// origin's connections are reused sooner, and keep theirs.
const SHRINK_AFTER: u64 = 32;
/// The bounds on the room for idle connections that were used once. Most origins never come back, so
/// the room shrinks by one each time that it overflows, and grows with each reuse.
const MIN_USED_ONCE: usize = 256;
const MAX_USED_ONCE: usize = 1536;
const ROOM_PER_REUSE: usize = 3;
/// The number of an origin's newest connections that are searched for one on the caller's runtime.
const MAX_RUNTIME_SCAN: usize = 8;

/// The pool.
pub(super) struct Pool {
    state: Mutex<PoolState>,
    max_idle: usize,
    descriptors: Arc<DescriptorBudget>,
}

/// The part of the pool that is under its lock.
struct PoolState {
    idle: IdleConnections,
    /// The queue of each origin that has one.
    queues: HashMap<Origin, Queue>,
    last_ticket: u64,
    /// The task that closes idle connections. It is started anew if its runtime has ended.
    reaper: Option<JoinHandle<()>>,
}

/// The waiting requests of one origin, and its pending connections, which background work will bring.
#[derive(Default)]
struct Queue {
    waiting: BTreeMap<u64, oneshot::Sender<Box<OriginConnection>>>,
    pending: usize,
    /// Until when those are worth waiting for.
    pending_due: Option<Instant>,
}

/// An entry in an origin's queue, which is removed when this is dropped.
struct QueueEntry {
    pool: Arc<Pool>,
    origin: Origin,
    /// That of a request, or `None` for a pending connection.
    ticket: Option<u64>,
}

/// The idle connections. Each gets a number when it comes back, so the lowest is the least
/// recently used.
struct IdleConnections {
    by_number: BTreeMap<u64, IdleConnection>,
    by_origin: HashMap<Origin, VecDeque<u64>>,
    /// Those that no second request has used.
    used_once: BTreeSet<u64>,
    room_for_used_once: usize,
    next_number: u64,
    events: Arc<IdleEvents>,
    gauge: IntGauge,
    charge: Charge,
}

/// A connection that waits for its next request.
struct IdleConnection {
    connection: Box<OriginConnection>,
    since: Instant,
    waker: Waker,
}

/// The numbers of the idle connections on whose sockets something has happened.
#[derive(Default)]
struct IdleEvents {
    numbers: Mutex<Vec<u64>>,
    has_any: Notify,
}

/// The waker of one idle connection.
struct IdleWaker {
    number: u64,
    events: Arc<IdleEvents>,
}

impl Pool {
    /// With a `max_idle` of zero, no connection is used twice.
    pub(super) fn new(
        max_idle: usize,
        descriptors: &Arc<DescriptorBudget>,
        memory: &Memory,
        idle_gauge: IntGauge,
    ) -> Arc<Self> {
        let state = PoolState {
            idle: IdleConnections::new(idle_gauge, memory),
            queues: HashMap::default(),
            last_ticket: 0,
            reaper: None,
        };
        let pool = Arc::new(Self {
            state: state.into(),
            max_idle,
            descriptors: Arc::clone(descriptors),
        });
        let weak = Arc::downgrade(&pool);
        let close_one = move || {
            weak.upgrade()
                .is_some_and(|pool| pool.close_oldest(Duration::ZERO))
        };
        descriptors.reclaim_with(close_one.clone());
        memory.reclaim_with(Use::IdleConnections, close_one);
        pool
    }

    pub(super) fn take_idle(&self, origin: &Origin) -> Option<Box<OriginConnection>> {
        self.state.lock().idle.take(origin)
    }

    /// The connection that `dial` makes, or one that comes free before it.
    pub(super) async fn take_or_dial<E: 'static>(
        self: &Arc<Self>,
        origin: &Origin,
        dial: impl Future<Output = Result<Box<OriginConnection>, E>> + Send + 'static,
    ) -> Result<Box<OriginConnection>, E> {
        let (sender, mut freed) = oneshot::channel();
        let (ticket, dial_at) = {
            let mut state = self.state.lock();
            if let Some(idle) = state.idle.take(origin) {
                return Ok(idle);
            }
            state.join_queue(origin, sender)
        };
        let entry = self.queue_entry(origin, Some(ticket));
        if let Some(dial_at) = dial_at
            && let Ok(Ok(connection)) = timeout_at(dial_at, &mut freed).await
        {
            return Ok(connection);
        }
        let mut dial = Box::pin(dial);
        tokio::select! {
            biased;
            dialled = &mut dial => {
                drop(entry);
                // Another may have been handed over at the last moment.
                if let Ok(connection) = freed.try_recv() {
                    self.release(connection);
                }
                dialled
            }
            Ok(connection) = &mut freed => {
                // Were it dropped, each request would start a dial while handshakes are slow.
                self.add_pending(origin, MAX_PENDING_TIME, async { dial.await.ok() });
                Ok(connection)
            }
        }
    }

    /// Takes back a connection whose response has been read to its end.
    pub(super) fn release(self: &Arc<Self>, mut connection: Box<OriginConnection>) {
        if self.max_idle == 0 || connection.is_retired || !connection.is_reusable() {
            return;
        }
        connection.socket.buffer().note_empty();
        connection.times_pooled = connection.times_pooled.saturating_add(1);
        let mut state = self.state.lock();
        while let Some(queue) = state.queues.get_mut(&connection.origin)
            && let Some((_, waiting)) = queue.waiting.pop_first()
        {
            match waiting.send(connection) {
                Ok(()) => return,
                Err(unwanted) => connection = unwanted,
            }
        }
        state.idle.insert(connection);
        if state.reaper.as_ref().is_none_or(JoinHandle::is_finished)
            && let Ok(runtime) = Handle::try_current()
        {
            let events = Arc::clone(&state.idle.events);
            state.reaper = Some(runtime.spawn(reap(Arc::downgrade(self), events)));
        }
        let surplus = state.idle.take_surplus(self.max_idle);
        let is_overfull = state.idle.len() > self.max_idle;
        drop(state);
        close_all(surplus);
        if is_overfull || self.descriptors.is_overdrawn() {
            self.close_oldest(Duration::ZERO);
        }
    }

    /// Runs `work` in the background for the connection that it gives. For up to `worth_waiting`,
    /// a request for that origin waits for it instead of dialling.
    pub(super) fn add_pending(
        self: &Arc<Self>,
        origin: &Origin,
        worth_waiting: Duration,
        work: impl Future<Output = Option<Box<OriginConnection>>> + Send + 'static,
    ) {
        if self.max_idle == 0 {
            return;
        }
        let Some(extra_socket) = self.descriptors.try_extra() else {
            return;
        };
        {
            let mut state = self.state.lock();
            let queue = state.queues.entry(origin.clone()).or_default();
            queue.pending += 1;
            queue.pending_due = queue.pending_due.max(Some(Instant::now() + worth_waiting));
        }
        let entry = self.queue_entry(origin, None);
        let pool = Arc::clone(self);
        tokio::spawn(async move {
            let outcome = timeout(MAX_PENDING_TIME, work).await;
            drop(entry);
            drop(extra_socket);
            if let Ok(Some(connection)) = outcome {
                pool.release(connection);
            }
        });
    }

    /// Closes the idle connections whose origin has an unwanted address.
    pub(super) fn close_where(&self, is_unwanted: impl Fn(IpAddr) -> bool) {
        let unwanted = self.state.lock().idle.take_where(is_unwanted);
        close_all(unwanted);
    }

    /// Closes the connections to an origin that have been idle since `time`.
    pub(super) fn close_older(&self, origin: &Origin, time: Instant) {
        let older = self.state.lock().idle.take_older(origin, time);
        close_all(older);
    }

    /// Closes the least recently used connection, if there is one that has been idle for so long.
    fn close_oldest(&self, min_idle_time: Duration) -> bool {
        let Some(oldest) = self.state.lock().idle.take_oldest(min_idle_time) else {
            return false;
        };
        oldest.close();
        true
    }

    fn queue_entry(self: &Arc<Self>, origin: &Origin, ticket: Option<u64>) -> QueueEntry {
        QueueEntry {
            pool: Arc::clone(self),
            origin: origin.clone(),
            ticket,
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Some(reaper) = &self.state.get_mut().reaper {
            reaper.abort();
        }
    }
}

fn close_all(connections: Vec<OriginConnection>) {
    for connection in connections {
        connection.close();
    }
}

/// Closes idle connections as they expire, and drops those that their origins close.
async fn reap(pool: Weak<Pool>, events: Arc<IdleEvents>) {
    while let Some(pool) = pool.upgrade() {
        while pool.close_oldest(IDLE_TIMEOUT) {}
        let oldest = {
            let idle = &mut pool.state.lock().idle;
            idle.drop_closed();
            idle.by_number.values().next().map(|oldest| oldest.since)
        };
        drop(pool);
        tokio::select! {
            () = events.has_any.notified() => {}
            () = sleep_until(oldest.unwrap_or_else(Instant::now) + IDLE_TIMEOUT) => {}
        }
    }
}

impl PoolState {
    /// Gives the request's ticket, and when it is to dial, if not at once since a connection is pending.
    fn join_queue(
        &mut self,
        origin: &Origin,
        sender: oneshot::Sender<Box<OriginConnection>>,
    ) -> (u64, Option<Instant>) {
        let queue = self.queues.entry(origin.clone()).or_default();
        self.last_ticket += 1;
        queue.waiting.insert(self.last_ticket, sender);
        if queue.waiting.len() > queue.pending {
            return (self.last_ticket, None);
        }
        (self.last_ticket, queue.pending_due)
    }
}

impl Drop for QueueEntry {
    fn drop(&mut self) {
        let queues = &mut self.pool.state.lock().queues;
        let Some(queue) = queues.get_mut(&self.origin) else {
            return;
        };
        if let Some(ticket) = self.ticket {
            queue.waiting.remove(&ticket);
        } else {
            queue.pending -= 1;
        }
        if queue.waiting.is_empty() && queue.pending == 0 {
            queues.remove(&self.origin);
        }
    }
}

impl IdleConnections {
    fn new(gauge: IntGauge, memory: &Memory) -> Self {
        Self {
            by_number: BTreeMap::new(),
            by_origin: HashMap::default(),
            used_once: BTreeSet::new(),
            room_for_used_once: MIN_USED_ONCE,
            next_number: 0,
            events: Arc::default(),
            gauge,
            charge: memory.charge(Use::IdleConnections, 0),
        }
    }

    fn len(&self) -> usize {
        self.by_number.len()
    }

    /// Adds a connection, unless it cannot take another request.
    fn insert(&mut self, mut connection: Box<OriginConnection>) {
        let number = self.next_number;
        let events = Arc::clone(&self.events);
        let waker = Arc::new(IdleWaker { number, events }).into();
        if !connection.watch(&waker) {
            return;
        }
        self.next_number += 1;
        self.gauge.inc();
        self.charge
            .resize(self.charge.bytes() + connection.idle_cost());
        if connection.times_pooled == 1 {
            self.used_once.insert(number);
        }
        let of_origin = self.by_origin.entry(connection.origin.clone());
        of_origin.or_default().push_back(number);
        let idle = IdleConnection {
            connection,
            since: Instant::now(),
            waker,
        };
        self.by_number.insert(number, idle);
        if let Some(older) = number.checked_sub(SHRINK_AFTER) {
            self.check(older, OriginConnection::shrink);
        }
    }

    /// Takes an origin's most recently used connection. One that is on the current runtime is preferred,
    /// since moving a socket costs three system calls.
    fn take(&mut self, origin: &Origin) -> Option<Box<OriginConnection>> {
        let numbers = self.by_origin.get(origin)?;
        let runtime = Handle::current().id();
        let mut newest = numbers.iter().rev().take(MAX_RUNTIME_SCAN);
        let local = newest.find(|number| {
            let idle = self.by_number.get(number);
            idle.is_some_and(|idle| idle.connection.runtime == runtime)
        });
        let connection = self.remove(*local.or(numbers.back())?)?;
        if connection.times_pooled == 1 {
            self.room_for_used_once = MAX_USED_ONCE.min(self.room_for_used_once + ROOM_PER_REUSE);
        }
        Some(connection)
    }

    fn take_oldest(&mut self, min_idle_time: Duration) -> Option<Box<OriginConnection>> {
        let (&number, oldest) = self.by_number.first_key_value()?;
        if oldest.since.elapsed() < min_idle_time {
            return None;
        }
        self.remove(number)
    }

    /// Takes the oldest of those that were used once, if they are too many or the pool is full.
    fn take_surplus(&mut self, max_idle: usize) -> Vec<OriginConnection> {
        if self.used_once.len() > self.room_for_used_once {
            self.room_for_used_once = MIN_USED_ONCE.max(self.room_for_used_once - 1);
        }
        let reused = self.len() - self.used_once.len();
        let room = max_idle
            .saturating_sub(reused)
            .max(MIN_USED_ONCE)
            .min(self.room_for_used_once);
        let surplus = self.used_once.len().saturating_sub(room);
        self.remove_all(self.used_once.iter().copied().take(surplus).collect())
    }

    /// Takes an origin's connections that came back before `time`.
    fn take_older(&mut self, origin: &Origin, time: Instant) -> Vec<OriginConnection> {
        let numbers = self.by_origin.get(origin).into_iter().flatten().copied();
        let is_older = |number: &u64| {
            self.by_number
                .get(number)
                .is_some_and(|idle| idle.since <= time)
        };
        self.remove_all(numbers.take_while(is_older).collect())
    }

    /// Takes the connections whose origin has one of the wanted addresses.
    fn take_where(&mut self, is_wanted: impl Fn(IpAddr) -> bool) -> Vec<OriginConnection> {
        let all = self.by_number.iter();
        let wanted = all.filter(|(_, idle)| idle.connection.peer.address.is_some_and(&is_wanted));
        self.remove_all(wanted.map(|(&number, _)| number).collect())
    }

    /// Drops the connections that their origins have closed.
    fn drop_closed(&mut self) {
        let numbers = mem::take(&mut *self.events.numbers.lock());
        for number in numbers {
            self.check(number, |_| {});
        }
    }

    /// Changes a connection if it is still idle, and drops it if it has closed.
    fn check(&mut self, number: u64, change: impl FnOnce(&mut OriginConnection)) {
        if let Some(idle) = self.by_number.get_mut(&number) {
            change(&mut idle.connection);
            if !idle.connection.watch(&idle.waker) {
                self.remove(number);
            }
        }
    }

    fn remove_all(&mut self, numbers: Vec<u64>) -> Vec<OriginConnection> {
        let removed = numbers.into_iter().filter_map(|number| self.remove(number));
        removed.map(|connection| *connection).collect()
    }

    fn remove(&mut self, number: u64) -> Option<Box<OriginConnection>> {
        let connection = self.by_number.remove(&number)?.connection;
        self.gauge.dec();
        self.charge
            .resize(self.charge.bytes() - connection.idle_cost());
        self.used_once.remove(&number);
        if let Some(numbers) = self.by_origin.get_mut(&connection.origin) {
            if let Ok(index) = numbers.binary_search(&number) {
                numbers.remove(index);
            }
            if numbers.is_empty() {
                self.by_origin.remove(&connection.origin);
            }
        }
        Some(connection)
    }
}

impl Wake for IdleWaker {
    fn wake(self: Arc<Self>) {
        self.events.numbers.lock().push(self.number);
        self.events.has_any.notify_one();
    }
}

#[cfg(test)]
mod tests;
