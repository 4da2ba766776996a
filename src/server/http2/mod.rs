//! The timeouts of each stream of an HTTP/2 connection, which hyper does not have.

mod tracker;

use std::sync::Arc;

use parking_lot::Mutex;

use super::connections::{Activity, StreamProgress, Timeouts};
use crate::util::Deadline;
pub(crate) use tracker::HeaderFrameTracker;

/// The executor of an HTTP/2 connection's streams. It drops a stream's task on a timeout, which
/// resets the stream.
///
/// The body cannot do this itself, since hyper does not poll it while the client's window is shut.
#[derive(Clone)]
pub(super) struct StreamExecutor {
    /// The stream that the service has just been called for. hyper calls the executor right after
    /// the service, which is how the two pair up.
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

    pub(super) fn begin(&self, connection: &Activity, deadline: Deadline) -> StreamProgress {
        let progress = StreamProgress::new(connection.clone(), deadline);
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
