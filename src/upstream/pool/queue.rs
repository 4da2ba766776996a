//! The requests that wait for a connection, and the connections that are on their way.

use std::collections::BTreeMap;

use foldhash::HashMap;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::connection::OriginConnection;
use crate::upstream::origin::Origin;

/// The queue of each origin that has one.
#[derive(Default)]
pub(super) struct Queues {
    by_origin: HashMap<Origin, OriginQueue>,
    next_ticket: u64,
}

/// The waiting requests of one origin, and its pending connections, which background work will bring.
#[derive(Default)]
struct OriginQueue {
    waiting: BTreeMap<u64, oneshot::Sender<Box<OriginConnection>>>,
    pending: usize,
    /// Until when those are worth waiting for.
    pending_due: Option<Instant>,
}

/// A request's position in its origin's queue.
pub(super) struct QueueTicket {
    pub(super) number: u64,
    pub(super) connection: oneshot::Receiver<Box<OriginConnection>>,
    /// When to dial, if not at once since a connection is pending.
    pub(super) dial_at: Option<Instant>,
}

impl Queues {
    pub(super) fn join(&mut self, origin: &Origin) -> QueueTicket {
        let queue = self.by_origin.entry(origin.clone()).or_default();
        let (sender, connection) = oneshot::channel();
        let dial_at = queue
            .pending_due
            .filter(|_| queue.pending > queue.waiting.len());
        self.next_ticket += 1;
        queue.waiting.insert(self.next_ticket, sender);
        QueueTicket {
            number: self.next_ticket,
            connection,
            dial_at,
        }
    }

    pub(super) fn leave(&mut self, origin: &Origin, ticket: u64) {
        self.change(origin, |queue| queue.waiting.remove(&ticket));
    }

    /// Takes the request that has waited longest out of its queue.
    pub(super) fn next(
        &mut self,
        origin: &Origin,
    ) -> Option<oneshot::Sender<Box<OriginConnection>>> {
        Some(self.change(origin, |queue| queue.waiting.pop_first())??.1)
    }

    pub(super) fn add_pending(&mut self, origin: &Origin, due: Instant) {
        let queue = self.by_origin.entry(origin.clone()).or_default();
        queue.pending += 1;
        queue.pending_due = queue.pending_due.max(Some(due));
    }

    pub(super) fn remove_pending(&mut self, origin: &Origin) {
        self.change(origin, |queue| queue.pending -= 1);
    }

    fn change<T>(
        &mut self,
        origin: &Origin,
        change: impl FnOnce(&mut OriginQueue) -> T,
    ) -> Option<T> {
        let queue = self.by_origin.get_mut(origin)?;
        let outcome = change(queue);
        if queue.waiting.is_empty() && queue.pending == 0 {
            self.by_origin.remove(origin);
        }
        Some(outcome)
    }
}

#[cfg(test)]
impl Queues {
    pub(super) fn is_empty(&self) -> bool {
        self.by_origin.is_empty()
    }
}
