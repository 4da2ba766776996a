//! The idle connections of all origins, in one order of last use.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::{Wake, Waker};

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::runtime;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::connection::OriginConnection;
use crate::memory::{Charge, Memory, Use};
use crate::upstream::origin::Origin;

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

/// The idle connections. Each gets a number when it comes back, so the lowest is the least
/// recently used.
pub(super) struct IdleConnections {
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
pub(super) struct IdleEvents {
    numbers: Mutex<Vec<u64>>,
    pub(super) has_any: Notify,
}

/// The waker of one idle connection.
struct IdleWaker(u64, Arc<IdleEvents>);

impl IdleConnections {
    pub(super) fn new(events: Arc<IdleEvents>, gauge: IntGauge, memory: &Memory) -> Self {
        Self {
            by_number: BTreeMap::new(),
            by_origin: HashMap::default(),
            used_once: BTreeSet::new(),
            room_for_used_once: MIN_USED_ONCE,
            next_number: 0,
            events,
            gauge,
            charge: memory.charge(Use::IdleConnections, 0),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.by_number.len()
    }

    /// Adds a connection, unless it cannot take another request.
    pub(super) fn insert(&mut self, mut connection: Box<OriginConnection>) {
        let number = self.next_number;
        let waker = Arc::new(IdleWaker(number, Arc::clone(&self.events))).into();
        if !connection.watch(&waker) {
            return;
        }
        self.next_number += 1;
        (self.charge).resize(self.charge.bytes() + connection.idle_cost());
        if connection.times_pooled == 1 {
            self.used_once.insert(number);
        }
        self.by_origin
            .entry(connection.origin.clone())
            .or_default()
            .push_back(number);
        self.by_number.insert(
            number,
            IdleConnection {
                connection,
                since: Instant::now(),
                waker,
            },
        );
        self.gauge.inc();
        if let Some(older) = number.checked_sub(SHRINK_AFTER) {
            self.check(older, OriginConnection::shrink);
        }
    }

    /// Takes an origin's most recently used connection. One that is on `runtime` is preferred,
    /// since moving a socket costs three system calls.
    pub(super) fn take(
        &mut self,
        origin: &Origin,
        runtime: runtime::Id,
    ) -> Option<Box<OriginConnection>> {
        let numbers = self.by_origin.get(origin)?;
        let is_here = |number: &&u64| {
            self.by_number
                .get(number)
                .is_some_and(|idle| idle.connection.runtime == runtime)
        };
        let newest = numbers
            .iter()
            .rev()
            .take(MAX_RUNTIME_SCAN)
            .find(is_here)
            .or(numbers.back());
        let connection = self.remove(*newest?)?;
        if connection.times_pooled == 1 {
            self.room_for_used_once = MAX_USED_ONCE.min(self.room_for_used_once + ROOM_PER_REUSE);
        }
        Some(connection)
    }

    /// When the least recently used connection came back.
    pub(super) fn oldest(&self) -> Option<Instant> {
        Some(self.by_number.first_key_value()?.1.since)
    }

    pub(super) fn take_oldest(&mut self) -> Option<Box<OriginConnection>> {
        self.remove(*self.by_number.first_key_value()?.0)
    }

    /// Takes the oldest of those that were used once, if they are too many or the pool is full.
    pub(super) fn take_surplus(&mut self, max_idle: usize) -> Vec<OriginConnection> {
        if self.used_once.len() > self.room_for_used_once {
            self.room_for_used_once = MIN_USED_ONCE.max(self.room_for_used_once - 1);
        }
        let mut surplus = Vec::new();
        let left = max_idle.saturating_sub(self.len() - self.used_once.len());
        while self.used_once.len() > left.max(MIN_USED_ONCE).min(self.room_for_used_once)
            && let Some(oldest) = self.used_once.pop_first()
        {
            surplus.extend(self.remove(oldest).map(|connection| *connection));
        }
        surplus
    }

    /// Takes an origin's connections that came back before `time`.
    pub(super) fn take_older(&mut self, origin: &Origin, time: Instant) -> Vec<OriginConnection> {
        let mut taken = Vec::new();
        while let Some(&number) = self.by_origin.get(origin).and_then(VecDeque::front)
            && self
                .by_number
                .get(&number)
                .is_some_and(|idle| idle.since <= time)
        {
            taken.extend(self.remove(number).map(|connection| *connection));
        }
        taken
    }

    pub(super) fn take_where(
        &mut self,
        is_wanted: impl Fn(&OriginConnection) -> bool,
    ) -> Vec<OriginConnection> {
        let wanted = self
            .by_number
            .iter()
            .filter(|(_, idle)| is_wanted(&idle.connection));
        let numbers = Vec::from_iter(wanted.map(|(&number, _)| number));
        Vec::from_iter(
            numbers
                .into_iter()
                .filter_map(|number| Some(*self.remove(number)?)),
        )
    }

    /// Drops the connections that their origins have closed.
    pub(super) fn drop_closed(&mut self) {
        let numbers = std::mem::take(&mut *self.events.numbers.lock());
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

    fn remove(&mut self, number: u64) -> Option<Box<OriginConnection>> {
        let connection = self.by_number.remove(&number)?.connection;
        self.gauge.dec();
        (self.charge).resize(self.charge.bytes() - connection.idle_cost());
        self.used_once.remove(&number);
        if let Some(numbers) = self.by_origin.get_mut(&connection.origin) {
            numbers
                .binary_search(&number)
                .map(|index| numbers.remove(index))
                .ok();
            if numbers.is_empty() {
                self.by_origin.remove(&connection.origin);
            }
        }
        Some(connection)
    }
}

impl Wake for IdleWaker {
    fn wake(self: Arc<Self>) {
        self.1.numbers.lock().push(self.0);
        self.1.has_any.notify_one();
    }
}

#[cfg(test)]
impl IdleConnections {
    pub(super) fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.by_number.values().map(|idle| &idle.connection.origin)
    }
}
