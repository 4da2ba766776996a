//! Name look-ups: one in flight for each name, remembered briefly, bounded in number.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

/// The system does not tell a record's TTL. One second is the shortest that allows caching.
const LIFETIME: Duration = Duration::from_secs(1);
const MOST_NAMES: usize = 1024;
const MOST_ADDRESSES: usize = 32;

type Found = Result<Arc<[IpAddr]>, String>;
/// Holds `None` while the look-up is in flight, then its result and when that expires.
type Slot = watch::Receiver<Option<(Found, Instant)>>;
type Lookup = dyn Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync;

pub(super) struct Lookups {
    lookup: Arc<Lookup>,
    slots: Mutex<HashMap<String, Slot>>,
}

impl Lookups {
    /// `lookup` may block.
    pub(super) fn new(
        lookup: impl Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            lookup: Arc::new(lookup),
            slots: Mutex::default(),
        }
    }

    pub(super) async fn find(&self, name: &str) -> Found {
        let mut slot = self
            .slot(name)
            .ok_or("too many names are being looked up")?;
        let result = slot
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|done| done.clone());
        result.ok_or("the look-up was abandoned")?.0
    }

    fn slot(&self, name: &str) -> Option<Slot> {
        let mut slots = self.slots.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(slot) = slots
            .get(name)
            .filter(|slot| is_in_flight(slot) || is_fresh(slot))
        {
            return Some(slot.clone());
        }
        if slots.len() >= MOST_NAMES {
            slots.retain(|_, slot| is_in_flight(slot));
        }
        if slots.len() >= MOST_NAMES {
            return None;
        }
        let slot = self.start(name.to_owned());
        slots.insert(name.to_owned(), slot.clone());
        Some(slot)
    }

    /// The look-up belongs to no request, so it outlives a reader who leaves.
    fn start(&self, name: String) -> Slot {
        let (sender, slot) = watch::channel(None);
        let lookup = Arc::clone(&self.lookup);
        tokio::task::spawn_blocking(move || {
            let found = lookup(&name).map_err(|error| error.to_string());
            let found = found.map(|addresses| addresses.into_iter().take(MOST_ADDRESSES).collect());
            sender.send_replace(Some((found, Instant::now() + LIFETIME)));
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
        Lookups::new(move |_| {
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
        for number in 0..MOST_NAMES + 10 {
            lookups.find(&format!("{number}.test")).await.unwrap();
        }
        assert!(lookups.slots.lock().unwrap().len() <= MOST_NAMES);
    }

    #[tokio::test]
    async fn a_stuck_name_delays_no_other_and_is_not_asked_twice() {
        let (release, stuck) = mpsc::channel::<()>();
        let stuck = Mutex::new(stuck);
        let lookups = Lookups::new(move |name| match name {
            "stuck.test" => Err(io::Error::other(stuck.lock().unwrap().recv().unwrap_err())),
            _ => Ok(vec![]),
        });
        let first = lookups.slot("stuck.test").unwrap();
        lookups.find("other.test").await.unwrap();
        assert!(first.same_channel(&lookups.slot("stuck.test").unwrap()));
        drop(release);
        assert!(lookups.find("stuck.test").await.is_err());
    }
}
