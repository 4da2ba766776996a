//! A bounded cache of results that are worked out once, however many tasks want them.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

/// A value and its expiry. It is empty while the value is being worked out.
type MemoCell<T> = Arc<OnceCell<(T, Instant)>>;

/// Values by key, each until it expires. The least recently used is dropped first.
pub(crate) struct Memo<T>(Mutex<LruCache<String, MemoCell<T>>>);

impl<T: Clone> Memo<T> {
    pub(crate) fn new(max_entries: usize) -> Self {
        let capacity = NonZeroUsize::new(max_entries).unwrap_or(NonZeroUsize::MIN);
        Self(LruCache::sparse(capacity).into())
    }

    /// The value for a key. If there is none, `make` gives it and its lifetime.
    ///
    /// Concurrent callers wait for the first. If that one is dropped, another runs its own `make`,
    /// so no work outlives those who want it.
    pub(crate) async fn get_or(&self, key: &str, make: impl Future<Output = (T, Duration)>) -> T {
        let cell = {
            let mut cells = self.0.lock();
            let is_live =
                |cell: &&MemoCell<T>| cell.get().is_none_or(|made| made.1 > Instant::now());
            cells.get(key).filter(is_live).cloned().unwrap_or_else(|| {
                let cell = MemoCell::default();
                cells.put(key.to_owned(), Arc::clone(&cell));
                cell
            })
        };
        let make = async || {
            let (value, lifetime) = make.await;
            (value, Instant::now() + lifetime)
        };
        cell.get_or_init(make).await.0.clone()
    }

    /// Replaces the value for a key.
    pub(crate) fn put(&self, key: &str, value: T, lifetime: Duration) {
        let cell = OnceCell::from((value, Instant::now() + lifetime));
        self.0.lock().put(key.to_owned(), cell.into());
    }

    /// Whether a caller is working out the value for a key.
    pub(crate) fn is_being_made(&self, key: &str) -> bool {
        let is_awaited = |cell: &MemoCell<T>| !cell.initialized() && Arc::strong_count(cell) > 1;
        self.0.lock().peek(key).is_some_and(is_awaited)
    }

    /// The value that was made last for a key, even if it has expired.
    pub(crate) fn latest(&self, key: &str) -> Option<T> {
        Some(self.0.lock().peek(key)?.get()?.0.clone())
    }

    /// The value for a key, if it has been made and has not expired.
    pub(crate) fn get(&self, key: &str) -> Option<T> {
        let mut cells = self.0.lock();
        let (value, expiry) = cells.get(key)?.get()?;
        (*expiry > Instant::now()).then(|| value.clone())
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
        let memo = Memo::new(2);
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
        let memo = Memo::new(2);
        let leaving = timeout(SECOND, memo.get_or("a", pending()));
        let (left, value) = tokio::join!(leaving, memo.get_or("a", slowly(1)));
        assert_eq!((left.is_err(), value), (true, 1));
    }
}
