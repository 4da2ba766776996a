//! One thread for each core, each with a runtime of its own.
//!
//! A client's connection stays on one worker, and so do its requests' timers and sockets.
//! A shared runtime would pass each request between cores, and lock for each timer.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tokio::runtime::{Handle, Runtime};
use tokio_util::sync::CancellationToken;

use crate::util;

/// The number of I/O events that a worker takes at once. Finishing a small batch before taking more
/// keeps its data in the CPU's cache, and bounds how many read buffers wait to be sent on.
const EVENTS_PER_BATCH: usize = 20;
/// The number of tasks that a busy worker runs before it looks for I/O events again.
const TASKS_PER_BATCH: u32 = 127;

/// The workers that connections are handed to.
pub(crate) struct Workers(Vec<Worker>);

/// A handle to one worker's runtime.
struct Worker {
    runtime: Handle,
    /// A counter of its connections, each of which holds a clone.
    load: Arc<()>,
}

/// The threads of all workers but the first, which runs on the thread that started them.
#[derive(Default)]
pub(crate) struct Threads {
    running: Vec<JoinHandle<Runtime>>,
    end: CancellationToken,
}

pub(crate) fn runtime() -> io::Result<Runtime> {
    util::runtime::builder()
        .max_io_events_per_tick(EVENTS_PER_BATCH)
        .event_interval(TASKS_PER_BATCH)
        .enable_io()
        .build()
}

impl Workers {
    pub(crate) fn start(first: &Runtime, count: usize) -> io::Result<(Self, Threads)> {
        let (mut workers, mut threads) = (vec![Worker::of(first)], Threads::default());
        for number in 1..count {
            let (runtime, end) = (runtime()?, threads.end.clone());
            workers.push(Worker::of(&runtime));
            let thread = thread::Builder::new().name(format!("worker-{number}"));
            threads.running.push(thread.spawn(move || {
                runtime.block_on(end.cancelled());
                runtime
            })?);
        }
        Ok((Self(workers), threads))
    }

    /// Hands a connection to the worker that has the fewest. A tie goes to the first, so a
    /// quiet proxy seldom moves a connection to an origin between workers.
    pub(crate) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        let load = |worker: &&Worker| Arc::strong_count(&worker.load);
        if let Some(worker) = self.0.iter().min_by_key(load) {
            // Boxed, or the task would take the future's size twice.
            let (connection, share) = (Box::pin(connection), Arc::clone(&worker.load));
            worker.runtime.spawn(async move {
                connection.await;
                drop(share);
            });
        }
    }
}

impl Worker {
    fn of(runtime: &Runtime) -> Self {
        Self {
            runtime: runtime.handle().clone(),
            load: Arc::default(),
        }
    }
}

impl Threads {
    /// Drops what is still running, and does not wait for a reload that is stuck.
    pub(crate) fn end(self, first: Runtime) {
        self.end.cancel();
        // All halt before any is dropped, as a shared fetch can hold another worker's timer.
        let halted = self.running.into_iter().flat_map(JoinHandle::join);
        for runtime in Vec::from_iter(halted).into_iter().chain([first]) {
            runtime.shutdown_background();
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[test]
    fn each_connection_goes_to_the_worker_that_has_the_fewest() {
        let first = runtime().unwrap();
        let (workers, threads) = Workers::start(&first, 3).unwrap();
        let open_one = || {
            let (tell, told) = oneshot::channel();
            workers.spawn(async {
                tell.send(thread::current().id()).unwrap();
                std::future::pending().await
            });
            first.block_on(told).unwrap()
        };
        let [a, b, c, d, e, f] = [(); 6].map(|()| open_one());
        assert_eq!(a, thread::current().id());
        assert!(a != b && b != c && a != c);
        assert_eq!([d, e, f], [a, b, c]);

        let loads = Vec::from_iter(workers.0.iter().map(|one| Arc::downgrade(&one.load)));
        threads.end(first);
        assert!(loads.iter().all(|load| load.strong_count() == 1));
    }
}
