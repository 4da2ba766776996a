//! Name look-ups: one in flight for each name, remembered briefly, bounded in number.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;

/// The system does not tell a record's TTL. One second is the shortest that allows caching.
const LIFETIME: Duration = Duration::from_secs(1);
const MAX_NAMES: usize = 1024;
const MAX_ADDRESSES: usize = 32;

/// The addresses of a name, or why it has none.
type Found = Result<Arc<[IpAddr]>, String>;
/// A channel that holds `None` while a look-up is in flight, then its result and when that expires.
type Slot = watch::Receiver<Option<(Found, Instant)>>;
/// A blocking function that looks a name up.
type Lookup = dyn Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync;

/// The look-ups in flight, and the recent results.
pub(super) struct Lookups {
    lookup: Arc<Lookup>,
    slots: Mutex<HashMap<String, Slot>>,
    /// A look-up keeps its thread and its socket after its request has given up.
    turns: Arc<Semaphore>,
}

impl Lookups {
    /// `lookup` may block.
    pub(super) fn new(
        max_in_flight: usize,
        lookup: impl Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            lookup: Arc::new(lookup),
            slots: Mutex::default(),
            turns: Arc::new(Semaphore::new(max_in_flight)),
        }
    }

    pub(super) async fn find(&self, name: &str) -> Found {
        let mut slot = self.slot(name).await.ok_or("the look-up was abandoned")?;
        let result = slot
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|done| done.clone());
        result.ok_or("the look-up was abandoned")?.0
    }

    async fn slot(&self, name: &str) -> Option<Slot> {
        let known = |slots: &HashMap<String, Slot>| {
            slots
                .get(name)
                .filter(|slot| is_in_flight(slot) || is_fresh(slot))
                .cloned()
        };
        let lock = || self.slots.lock();
        if let Some(slot) = known(&lock()) {
            return Some(slot);
        }
        let turn = Arc::clone(&self.turns).acquire_owned().await.ok()?;
        let mut slots = lock();
        if let Some(slot) = known(&slots) {
            return Some(slot);
        }
        if slots.len() >= MAX_NAMES {
            slots.retain(|_, slot| is_in_flight(slot));
        }
        let slot = self.start(name.to_owned(), turn);
        slots.insert(name.to_owned(), slot.clone());
        Some(slot)
    }

    /// The look-up belongs to no request, so it outlives a client that leaves.
    fn start(&self, name: String, turn: OwnedSemaphorePermit) -> Slot {
        let (sender, slot) = watch::channel(None);
        let lookup = Arc::clone(&self.lookup);
        tokio::task::spawn_blocking(move || {
            let found = lookup(&name).map_err(|error| error.to_string());
            let found = found.map(|addresses| addresses.into_iter().take(MAX_ADDRESSES).collect());
            sender.send_replace(Some((found, Instant::now() + LIFETIME)));
            drop(turn);
        });
        slot
    }
}

fn is_in_flight(slot: &Slot) -> bool {
    slot.has_changed().is_ok() && slot.borrow().is_none()
}

fn is_fresh(slot: &Slot) -> bool {
    slot.borrow()
        .as_ref()
        .is_some_and(|(_, expiry)| Instant::now() < *expiry)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, Ordering};
    use std::sync::mpsc;

    use super::*;

    /// Each look-up answers with its own number.
    fn numbered() -> Lookups {
        let count = AtomicU8::new(0);
        Lookups::new(2, move |_| {
            Ok(vec![
                [192, 0, 2, count.fetch_add(1, Ordering::Relaxed)].into(),
            ])
        })
    }

    #[tokio::test(start_paused = true)]
    async fn a_look_up_is_shared_until_it_expires() {
        let lookups = numbered();
        let (first, concurrent) = tokio::join!(lookups.find("a.test"), lookups.find("a.test"));
        assert_eq!(first, concurrent);
        assert_eq!(first, lookups.find("a.test").await);
        assert_ne!(first, lookups.find("b.test").await);
        tokio::time::advance(LIFETIME).await;
        assert_ne!(first, lookups.find("a.test").await);
    }

    #[tokio::test]
    async fn many_names_all_resolve_within_the_bound() {
        let lookups = numbered();
        for number in 0..MAX_NAMES + 10 {
            lookups.find(&format!("{number}.test")).await.unwrap();
        }
        assert!(lookups.slots.lock().len() <= MAX_NAMES);
    }

    #[tokio::test]
    async fn more_names_than_turns_wait_instead_of_failing() {
        let lookups = numbered();
        let found = tokio::join!(
            lookups.find("a"),
            lookups.find("b"),
            lookups.find("c"),
            lookups.find("c")
        );
        assert!(found.0.is_ok() && found.1.is_ok() && found.2.is_ok());
        assert_eq!(found.2, found.3);
    }

    #[tokio::test]
    async fn a_stuck_name_delays_no_other_and_is_not_asked_twice() {
        let (release, stuck) = mpsc::channel::<()>();
        let stuck = Mutex::new(stuck);
        let lookups = Lookups::new(2, move |name| match name {
            "stuck.test" => Err(io::Error::other(stuck.lock().recv().unwrap_err())),
            _ => Ok(vec![]),
        });
        let first = lookups.slot("stuck.test").await.unwrap();
        lookups.find("other.test").await.unwrap();
        assert!(first.same_channel(&lookups.slot("stuck.test").await.unwrap()));
        drop(release);
        assert!(lookups.find("stuck.test").await.is_err());
    }
}
