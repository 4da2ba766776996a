//! One thread for each core, each with a runtime of its own.
//!
//! A client's connection stays on one worker, and so do its requests' timers and sockets.
//! A shared runtime would pass each request between cores, and lock for each timer.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tokio::runtime::{Handle, Runtime};
use tokio_util::sync::CancellationToken;

use crate::util::runtime;

/// The workers that connections are handed to.
pub(super) struct Workers(Vec<Worker>);

/// A handle to one worker's runtime.
struct Worker {
    runtime: Handle,
    /// A counter of its connections, each of which holds a clone.
    load: Arc<()>,
}

/// The threads of all workers but the first, which runs on the thread that started them.
#[derive(Default)]
pub(super) struct Threads {
    running: Vec<JoinHandle<Runtime>>,
    end: CancellationToken,
}

impl Workers {
    pub(super) fn start(first: &Runtime, count: usize) -> io::Result<(Self, Threads)> {
        let mut workers = vec![Worker::of(first)];
        let mut threads = Threads::default();
        for number in 1..count {
            let runtime = runtime()?;
            let end = threads.end.clone();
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
    pub(super) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        let load = |worker: &&Worker| Arc::strong_count(&worker.load);
        if let Some(worker) = self.0.iter().min_by_key(load) {
            // Boxed, or the task would take the future's size twice.
            let connection = Box::pin(connection);
            let share = Arc::clone(&worker.load);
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
    pub(super) fn end(self, first: Runtime) {
        self.end.cancel();
        // All halt before any is dropped, as a shared fetch can hold another worker's timer.
        let halted: Vec<_> = self
            .running
            .into_iter()
            .flat_map(JoinHandle::join)
            .collect();
        for runtime in halted.into_iter().chain([first]) {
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
                std::future::pending::<()>().await;
            });
            first.block_on(told).unwrap()
        };
        let homes: Vec<_> = (0..6).map(|_| open_one()).collect();
        assert_eq!(homes[0], thread::current().id());
        assert!(homes[0] != homes[1] && homes[1] != homes[2] && homes[0] != homes[2]);
        assert_eq!(homes[3..], homes[..3]);

        let loads: Vec<_> = workers
            .0
            .iter()
            .map(|one| Arc::downgrade(&one.load))
            .collect();
        threads.end(first);
        assert!(loads.iter().all(|load| load.strong_count() == 1));
    }
}
