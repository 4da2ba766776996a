//! The count of open sockets, which lets idle connections use every descriptor that nothing else
//! needs, and makes them give one up when something does.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::capacity::Capacity;

/// The descriptors that sockets may use.
pub(crate) struct DescriptorBudget {
    limit: usize,
    open: AtomicUsize,
    extra: Arc<Semaphore>,
    /// Closes one idle connection. False if there is none.
    close_idle: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
}

/// One open socket, which is counted until this is dropped.
pub(crate) struct Descriptor(Arc<DescriptorBudget>);

/// The right to keep a socket that belongs to no fetch, or is a fetch's second.
pub(crate) type ExtraSocket = OwnedSemaphorePermit;

impl DescriptorBudget {
    pub(crate) fn new(capacity: Capacity) -> Arc<Self> {
        Arc::new(Self {
            limit: capacity.sockets,
            open: 0.into(),
            extra: Semaphore::new(capacity.extra_sockets).into(),
            close_idle: OnceLock::new(),
        })
    }

    /// The budget of a task that runs by itself, and takes a few sockets at most.
    pub(crate) fn for_one_task() -> Arc<Self> {
        Self::new(Capacity::of(1024, 1))
    }

    /// Sets how an idle connection is closed. Only the first call counts.
    pub(crate) fn reclaim_with(&self, close_idle: impl Fn() -> bool + Send + Sync + 'static) {
        self.close_idle.get_or_init(|| Box::new(close_idle));
    }

    /// Counts a socket, and closes an idle connection if the budget is spent. It never refuses:
    /// each use of sockets has a limit of its own.
    pub(crate) fn take(self: &Arc<Self>) -> Descriptor {
        if self.open.fetch_add(1, Relaxed) >= self.limit {
            self.reclaim();
        }
        Descriptor(Arc::clone(self))
    }

    /// Opens a socket and counts it. If the system has no descriptor although the budget does,
    /// idle connections are closed until it has.
    pub(crate) fn open<T>(
        self: &Arc<Self>,
        open: impl Fn() -> io::Result<T>,
    ) -> io::Result<(T, Descriptor)> {
        let descriptor = self.take();
        Ok((self.retry(open)?, descriptor))
    }

    /// Runs something that needs a descriptor, and closes idle connections while it finds none.
    pub(crate) fn retry<T>(&self, attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
        loop {
            match attempt() {
                Err(error) if is_out_of_descriptors(&error) && self.reclaim() => {}
                outcome => return outcome,
            }
        }
    }

    /// Closes an idle connection. False if there is none.
    pub(crate) fn reclaim(&self) -> bool {
        self.close_idle.get().is_some_and(|close| close())
    }

    pub(crate) fn is_overdrawn(&self) -> bool {
        self.open.load(Relaxed) > self.limit
    }

    pub(crate) fn try_extra(&self) -> Option<ExtraSocket> {
        Arc::clone(&self.extra).try_acquire_owned().ok()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}

pub(crate) fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENFILE | libc::EMFILE))
}

#[cfg(test)]
impl DescriptorBudget {
    /// The number of open sockets, and of extra ones that are free.
    pub(crate) fn counts(&self) -> [usize; 2] {
        [self.open.load(Relaxed), self.extra.available_permits()]
    }
}
