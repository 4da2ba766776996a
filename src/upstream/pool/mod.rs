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
mod http1;
mod idle;
mod queue;
mod wakeup;

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::origin::Origin;
use crate::memory::{Memory, Use};
use crate::net::DescriptorBudget;
pub(super) use connection::{OriginConnection, SendError};
use idle::{IdleConnections, IdleEvents};
use queue::Queues;

/// How long a connection may be idle.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a connection may be pending. A dial that needs longer has probably lost a packet.
const MAX_PENDING_TIME: Duration = Duration::from_secs(1);

/// The pool.
pub(super) struct Pool {
    state: Mutex<PoolState>,
    max_idle: usize,
    events: Arc<IdleEvents>,
    descriptors: Arc<DescriptorBudget>,
}

/// The part of the pool that is under its lock.
struct PoolState {
    idle: IdleConnections,
    queues: Queues,
    /// The task that closes idle connections. It is started anew if its runtime has ended.
    reaper: Option<JoinHandle<()>>,
}

/// An entry in an origin's queue, which is removed when this is dropped.
struct QueueEntry<F: FnMut()>(F);

impl Pool {
    /// With a `max_idle` of zero, no connection is used twice.
    pub(super) fn new(
        max_idle: usize,
        descriptors: Arc<DescriptorBudget>,
        memory: &Memory,
        idle_gauge: IntGauge,
    ) -> Arc<Self> {
        let events = Arc::<IdleEvents>::default();
        let state = PoolState {
            idle: IdleConnections::new(Arc::clone(&events), idle_gauge, memory),
            queues: Queues::default(),
            reaper: None,
        };
        let pool = Arc::new(Self {
            state: state.into(),
            max_idle,
            events,
            descriptors,
        });
        let weak = Arc::downgrade(&pool);
        let close_one = move || {
            weak.upgrade()
                .is_some_and(|pool| pool.close_oldest(|_| true))
        };
        pool.descriptors.reclaim_with(close_one.clone());
        memory.reclaim_with(Use::IdleConnections, close_one);
        pool
    }

    pub(super) fn take_idle(&self, origin: &Origin) -> Option<Box<OriginConnection>> {
        self.state.lock().idle.take(origin, Handle::current().id())
    }

    /// The connection that `dial` makes, or one that comes free before it.
    pub(super) async fn take_or_dial<E: 'static>(
        self: &Arc<Self>,
        origin: &Origin,
        dial: impl Future<Output = Result<Box<OriginConnection>, E>> + Send + 'static,
    ) -> Result<Box<OriginConnection>, E> {
        let mut ticket = {
            let state = &mut *self.state.lock();
            match state.idle.take(origin, Handle::current().id()) {
                Some(idle) => return Ok(idle),
                None => state.queues.join(origin),
            }
        };
        let entry = QueueEntry(|| self.state.lock().queues.leave(origin, ticket.number));
        if let Some(dial_at) = ticket.dial_at
            && let Ok(Ok(freed)) = timeout_at(dial_at, &mut ticket.connection).await
        {
            return Ok(freed);
        }
        let mut dial = Box::pin(dial);
        tokio::select! {
            biased;
            dialled = &mut dial => {
                drop(entry);
                // Another may have been handed over at the last moment.
                ticket.connection.try_recv().map(|freed| self.release(freed)).ok();
                dialled
            }
            Ok(freed) = &mut ticket.connection => {
                // Were it dropped, each request would start a dial while handshakes are slow.
                self.add_pending(origin, MAX_PENDING_TIME, async { dial.await.ok() });
                Ok(freed)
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
        while let Some(waiting) = state.queues.next(&connection.origin) {
            match waiting.send(connection) {
                Ok(()) => return,
                Err(unwanted) => connection = unwanted,
            }
        }
        state.idle.insert(connection);
        if state.reaper.as_ref().is_none_or(JoinHandle::is_finished) {
            let reaper = |runtime: Handle| {
                runtime.spawn(reap(Arc::downgrade(self), Arc::clone(&self.events)))
            };
            state.reaper = Handle::try_current().ok().map(reaper);
        }
        let (surplus, count) = (state.idle.take_surplus(self.max_idle), state.idle.len());
        drop(state);
        surplus.into_iter().for_each(OriginConnection::close);
        if count > self.max_idle || self.descriptors.is_overdrawn() {
            self.close_oldest(|_| true);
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
        let Some(extra_socket) = self.descriptors.try_extra().filter(|_| self.max_idle > 0) else {
            return;
        };
        self.state
            .lock()
            .queues
            .add_pending(origin, Instant::now() + worth_waiting);
        let (pool, origin) = (Arc::clone(self), origin.clone());
        let entry = QueueEntry(move || pool.state.lock().queues.remove_pending(&origin));
        let pool = Arc::clone(self);
        tokio::spawn(async move {
            let connection = timeout(MAX_PENDING_TIME, work).await;
            drop((entry, extra_socket));
            connection
                .into_iter()
                .flatten()
                .for_each(|connection| pool.release(connection));
        });
    }

    /// Closes the idle connections whose origin has an unwanted address.
    pub(super) fn close_where(&self, is_unwanted: impl Fn(IpAddr) -> bool) {
        let unwanted = self
            .state
            .lock()
            .idle
            .take_where(|connection| connection.peer.address.is_some_and(&is_unwanted));
        unwanted.into_iter().for_each(OriginConnection::close);
    }

    /// Closes the connections to an origin that have been idle since `time`.
    pub(super) fn close_older(&self, origin: &Origin, time: Instant) {
        let older = self.state.lock().idle.take_older(origin, time);
        older.into_iter().for_each(OriginConnection::close);
    }

    /// Closes the least recently used connection, if it is due by the time that it came back.
    fn close_oldest(&self, is_due: impl FnOnce(Instant) -> bool) -> bool {
        let oldest = {
            let idle = &mut self.state.lock().idle;
            idle.oldest()
                .is_some_and(is_due)
                .then(|| idle.take_oldest())
        };
        oldest.flatten().map(|oldest| oldest.close()).is_some()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.state
            .get_mut()
            .reaper
            .iter()
            .for_each(JoinHandle::abort);
    }
}

impl<F: FnMut()> Drop for QueueEntry<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Closes idle connections as they expire, and drops those that their origins close.
async fn reap(pool: Weak<Pool>, events: Arc<IdleEvents>) {
    while let Some(pool) = pool.upgrade() {
        while pool.close_oldest(|since| since.elapsed() >= IDLE_TIMEOUT) {}
        let oldest = {
            let idle = &mut pool.state.lock().idle;
            idle.drop_closed();
            idle.oldest()
        };
        drop(pool);
        tokio::select! {
            () = events.has_any.notified() => {}
            () = sleep_until(oldest.unwrap_or_else(Instant::now) + IDLE_TIMEOUT) => {}
        }
    }
}

#[cfg(test)]
mod tests;
