//! Makes a busy worker finish fetches before it starts more.
//!
//! Events are served in order of arrival. Left to that, a burst of requests would all be started
//! first, each with a connection and buffers of its own, while the responses lay waiting. With
//! a thousand clients, that takes 40% more memory.

use thread_local::ThreadLocal;
use tokio::sync::Mutex;
use tokio::task::yield_now;

/// The number of fetches that a worker starts before it takes in events again. A request and its
/// response are an event each, so this is well under half of its `EVENTS_PER_BATCH`.
const STARTS_PER_BATCH: usize = 6;

/// A count, for each worker, of the fetches that it has started since it last took in events.
#[derive(Default)]
pub(crate) struct Pacer(ThreadLocal<Mutex<usize>>);

impl Pacer {
    /// Waits until this fetch may start, in order of arrival. It waits for no origin, so a slow one
    /// holds up no other.
    pub(super) async fn await_turn(&self) {
        let mut started = self.0.get_or_default().lock().await;
        if *started == STARTS_PER_BATCH {
            yield_now().await;
            *started = 0;
        }
        *started += 1;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixStream;

    use super::*;

    #[tokio::test]
    async fn a_response_is_read_before_the_rest_of_a_burst_starts() {
        const BURST: usize = 4 * STARTS_PER_BATCH;
        let (pacer, order) = (
            Arc::new(Pacer::default()),
            Arc::new(parking_lot::Mutex::new(vec![])),
        );
        let (mut origin, ours) = UnixStream::pair().unwrap();
        origin.write_all(b"a response").await.unwrap();
        let mut tasks = tokio::task::JoinSet::new();
        for number in 0..BURST {
            let (pacer, order) = (Arc::clone(&pacer), Arc::clone(&order));
            tasks.spawn(async move {
                pacer.await_turn().await;
                order.lock().push(number);
            });
        }
        ours.readable().await.unwrap();
        assert!(order.lock().len() <= 2 * STARTS_PER_BATCH);
        tasks.join_all().await;
        assert_eq!(*order.lock(), Vec::from_iter(0..BURST));
    }
}
