//! A bounded cache of results that are worked out once, however many tasks want them.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use crate::memory::{Charge, Memory, Use};

/// The bytes that an entry takes beside its key, with a value of ordinary size.
const ENTRY_COST: usize = 320;

/// A value and its expiry. It is empty while the value is being worked out.
type MemoCell<T> = Arc<OnceCell<(T, Instant)>>;

/// Values by key, each until it expires. The least recently used is dropped first.
pub(super) struct Memo<T> {
    cells: Mutex<LruCache<String, (MemoCell<T>, Charge)>>,
    memory: Memory,
}

impl<T: Clone> Memo<T> {
    pub(super) fn new(max_entries: usize, memory: &Memory) -> Self {
        let capacity = NonZeroUsize::new(max_entries).unwrap_or(NonZeroUsize::MIN);
        Self {
            cells: LruCache::sparse(capacity).into(),
            memory: memory.clone(),
        }
    }

    /// False if it is empty.
    pub(super) fn drop_oldest(&self) -> bool {
        self.cells.lock().pop_lru().is_some()
    }

    /// The value for a key. If there is none, `make` gives it and its lifetime.
    ///
    /// Concurrent callers wait for the first. If that one is dropped, another runs its own `make`,
    /// so no work outlives those who want it.
    pub(super) async fn get_or(&self, key: &str, make: impl Future<Output = (T, Duration)>) -> T {
        let cell = self.live_cell(key);
        let make = async || {
            let (value, lifetime) = make.await;
            (value, Instant::now() + lifetime)
        };
        cell.get_or_init(make).await.0.clone()
    }

    /// Replaces the value for a key.
    pub(super) fn put(&self, key: &str, value: T, lifetime: Duration) {
        let cell = OnceCell::from((value, Instant::now() + lifetime));
        let entry = (cell.into(), self.charge(key));
        self.cells.lock().put(key.to_owned(), entry);
    }

    /// Whether a caller is working out the value for a key.
    pub(super) fn is_being_made(&self, key: &str) -> bool {
        let is_awaited =
            |(cell, _): &(MemoCell<T>, _)| !cell.initialized() && Arc::strong_count(cell) > 1;
        self.cells.lock().peek(key).is_some_and(is_awaited)
    }

    /// The value that was made last for a key, even if it has expired.
    pub(super) fn latest(&self, key: &str) -> Option<T> {
        let cells = self.cells.lock();
        let (value, _expiry) = cells.peek(key)?.0.get()?;
        Some(value.clone())
    }

    /// The value for a key, if it has been made and has not expired.
    pub(super) fn get(&self, key: &str) -> Option<T> {
        let mut cells = self.cells.lock();
        let (value, expiry) = cells.get(key)?.0.get()?;
        (*expiry > Instant::now()).then(|| value.clone())
    }

    /// A key's cell, which is a new one if its value has expired.
    fn live_cell(&self, key: &str) -> MemoCell<T> {
        let mut cells = self.cells.lock();
        if let Some((cell, _)) = cells.get(key)
            && cell
                .get()
                .is_none_or(|(_, expiry)| *expiry > Instant::now())
        {
            return Arc::clone(cell);
        }
        let cell = MemoCell::default();
        cells.put(key.to_owned(), (Arc::clone(&cell), self.charge(key)));
        cell
    }

    fn charge(&self, key: &str) -> Charge {
        self.memory.charge(Use::Names, ENTRY_COST + key.len())
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::{advance, sleep, timeout};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    async fn slowly(value: u8) -> (u8, Duration) {
        sleep(SECOND).await;
        (value, SECOND)
    }

    #[tokio::test(start_paused = true)]
    async fn a_value_is_made_once_until_it_expires_or_is_pushed_out() {
        let memo = Memo::new(2, &Memory::default());
        let both = tokio::join!(memo.get_or("a", slowly(1)), memo.get_or("a", slowly(2)));
        assert_eq!((both, memo.get("a")), ((1, 1), Some(1)));
        advance(SECOND).await;
        assert_eq!(memo.get("a"), None);
        assert_eq!(memo.get_or("a", slowly(3)).await, 3);
        for key in ["b", "c"] {
            memo.get_or(key, async { (4, SECOND) }).await;
        }
        assert_eq!([memo.get("a"), memo.get("b")], [None, Some(4)]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_caller_takes_over_from_one_that_has_left() {
        let memo = Memo::new(2, &Memory::default());
        let leaving = timeout(SECOND, memo.get_or("a", pending()));
        let (left, value) = tokio::join!(leaving, memo.get_or("a", slowly(1)));
        assert_eq!((left.is_err(), value), (true, 1));
    }
}
