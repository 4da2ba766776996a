//! Deadlines for each stream of an HTTP/2 connection, which hyper does not have.

mod tracker;

use std::sync::Arc;

use parking_lot::Mutex;

use super::connections::{Activity, StreamProgress, Timeouts};
pub(super) use tracker::HeaderFrameTracker;

/// Runs each stream's task, and drops it when it overstays, which resets the stream.
///
/// hyper does not poll a body while the reader's window is shut, so the body cannot do this.
#[derive(Clone)]
pub(super) struct StreamExecutor {
    /// hyper calls the service and then at once the executor, which is how they pair up.
    latest: Arc<Mutex<Option<StreamProgress>>>,
    timeouts: Timeouts,
}

impl StreamExecutor {
    pub(super) fn new(timeouts: Timeouts) -> Self {
        Self {
            latest: Arc::default(),
            timeouts,
        }
    }

    pub(super) fn begin(&self, connection: &Activity) -> StreamProgress {
        let progress = StreamProgress::new(connection.clone());
        *self.latest.lock() = Some(progress.clone());
        progress
    }
}

impl<Task: Future<Output = ()> + Send + 'static> hyper::rt::Executor<Task> for StreamExecutor {
    fn execute(&self, task: Task) {
        let progress = self.latest.lock().take();
        let timeouts = self.timeouts;
        tokio::spawn(async move {
            match progress {
                Some(progress) => tokio::select! {
                    biased;
                    () = task => {}
                    _ = progress.expiry(timeouts) => {}
                },
                None => task.await,
            }
        });
    }
}
