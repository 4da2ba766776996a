//! One thread for each core, each with a runtime of its own.
//!
//! A reader's connection stays on one worker, and so do its requests' timers and connections to
//! origins. A shared runtime would pass each request between cores, and lock for each timer.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};

use crate::capacity::MOST_LOOKUPS;

/// A request passes between several tasks. Finishing a small batch of events before taking
/// more keeps its data in the CPU's cache, which saves about a tenth of its cost.
const EVENTS_PER_BATCH: usize = 32;
const TASKS_PER_BATCH: u32 = 127;

pub(super) struct Workers(Vec<Worker>);

struct Worker {
    runtime: Handle,
    /// Each of its connections holds a clone.
    load: Arc<()>,
}

pub(super) fn runtime() -> io::Result<Runtime> {
    // Unlike the current-thread scheduler, this one runs a woken task next, so an origin's
    // bytes are sent on, and their buffer freed, before more are read.
    Builder::new_multi_thread()
        .worker_threads(1)
        .max_io_events_per_tick(EVENTS_PER_BATCH)
        .event_interval(TASKS_PER_BATCH)
        // Stuck look-ups must leave threads for a reload.
        .max_blocking_threads(MOST_LOOKUPS + 8)
        .enable_all()
        .build()
}

/// Drops what is still running. A stuck name look-up is given no longer than `patience`.
pub(super) fn end(runtimes: impl IntoIterator<Item = Runtime>, patience: Duration) {
    thread::scope(|scope| {
        for runtime in runtimes {
            let _ = thread::Builder::new()
                .spawn_scoped(scope, move || runtime.shutdown_timeout(patience));
        }
    });
}

impl Workers {
    pub(super) fn on<'a>(runtimes: impl IntoIterator<Item = &'a Runtime>) -> Self {
        let worker = |runtime: &Runtime| Worker {
            runtime: runtime.handle().clone(),
            load: Arc::default(),
        };
        Self(runtimes.into_iter().map(worker).collect())
    }

    /// Hands a connection to the worker that has the fewest. A tie goes to the first, so a
    /// quiet proxy needs few connections to each origin.
    pub(super) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        let load = |worker: &&Worker| Arc::strong_count(&worker.load);
        if let Some(worker) = self.0.iter().min_by_key(load) {
            // Boxed, or the task would hold room for it twice.
            let (connection, share) = (Box::pin(connection), Arc::clone(&worker.load));
            worker.runtime.spawn(async move {
                connection.await;
                drop(share);
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[test]
    fn each_connection_goes_to_the_worker_that_has_the_fewest() {
        let runtimes = [(); 3].map(|()| runtime().unwrap());
        let workers = Workers::on(&runtimes);
        let open_one = || {
            let (tell, told) = oneshot::channel();
            workers.spawn(async {
                tell.send(thread::current().id()).unwrap();
                std::future::pending().await
            });
            told.blocking_recv().unwrap()
        };
        let [a, b, c, d, e, f] = [(); 6].map(|()| open_one());
        assert!(a != b && b != c && a != c);
        assert_eq!([d, e, f], [a, b, c]);

        let loads = Vec::from_iter(workers.0.iter().map(|one| Arc::downgrade(&one.load)));
        end(runtimes, Duration::from_secs(20));
        assert!(loads.iter().all(|load| load.strong_count() == 1));
    }
}
