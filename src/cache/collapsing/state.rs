//! The channel on which a flight tells its waiters how it stands.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::cache::store::Entry;
use crate::refusal::Refusal;
use crate::upstream::{Background, FetchRequest, Fetcher};

/// The flight's end of the channel. It also identifies the flight in the index.
pub(super) type FlightSender = watch::Sender<FlightState>;
/// A client's end of the channel, held while it waits for the flight or reads its body. The
/// flight is cancelled when the last one is dropped.
pub(crate) type Waiter = watch::Receiver<FlightState>;

/// What the index knows of a flight.
#[derive(Clone)]
pub(super) struct FlightHandle {
    pub(super) sender: FlightSender,
    pub(super) requested_at: Instant,
    /// Set if it began as a refresh.
    pub(super) refresh: Option<Arc<BackgroundRefresh>>,
}

/// What a flight in the background has in place of a client.
pub(super) struct BackgroundRefresh {
    pub(super) background: Background,
    /// Keeps the flight from being cancelled, until a client takes its place.
    stand_in: Mutex<Option<Waiter>>,
}

impl FlightHandle {
    /// `None` if it is a refresh that has been given up.
    pub(super) fn join(&self) -> Option<Waiter> {
        let waiter = self.sender.subscribe();
        if let Some(refresh) = &self.refresh {
            refresh.background.promote().then_some(())?;
            refresh.stand_in.lock().take();
        }
        Some(waiter)
    }
}

impl BackgroundRefresh {
    pub(super) fn new(stand_in: Waiter) -> Self {
        Self {
            background: Background::default(),
            stand_in: Some(stand_in).into(),
        }
    }
}

/// How a flight stands. The [module's docs](super) give the transitions.
#[derive(Clone)]
pub(crate) enum FlightState {
    Pending,
    Shared(Arc<Entry>),
    /// Each waiter fetches for itself.
    Released,
    /// The cause, and how long the flight took if no headers came in time. Waiters that then fetched
    /// again would double their wait, and the load on an origin that has too much.
    Failed(Refusal, Option<Duration>),
}

/// Waits until the flight has a response that this request can use, or will never have one.
pub(crate) async fn wait(
    waiter: &mut Waiter,
    request: FetchRequest<'_>,
    fetcher: &Fetcher,
) -> FlightState {
    let is_settled = |state: &FlightState| match state {
        FlightState::Pending => false,
        // A body of unknown length may yet outgrow the cache, and then only the leader gets it.
        FlightState::Shared(entry) => {
            entry.body.length().is_some() || !entry.matches(request, fetcher)
        }
        FlightState::Released | FlightState::Failed(..) => true,
    };
    waiter
        .wait_for(is_settled)
        .await
        .map_or(FlightState::Released, |state| state.clone())
}

/// Waits until the flight has ended. Gives the cause if it failed.
pub(crate) async fn wait_for_end(waiter: &mut Waiter) -> Option<Refusal> {
    while waiter.changed().await.is_ok() {}
    match &*waiter.borrow() {
        FlightState::Failed(cause, _) => Some(cause.clone()),
        _ => None,
    }
}
