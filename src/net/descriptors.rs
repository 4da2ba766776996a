//! How the open-file limit is shared out, so that no use of descriptors can starve another.
//!
//! Open sockets are counted too. That lets idle connections use every descriptor that nothing else needs,
//! and makes them give one up when something does.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The descriptors that are set aside for listeners, logs, reloads and the first two workers.
const RESERVED_FILES: usize = 32;
/// The descriptors that each further worker's runtime takes.
const FILES_PER_WORKER: usize = 4;
/// The open-file limit that each worker needs. Under a lower one, more workers would take too many
/// of the descriptors for themselves.
const MIN_FILES_PER_WORKER: usize = 32;
/// The limit on idle connections to origins where descriptors and memory are plenty. On a long tail of
/// origins, more would save few dials.
const MAX_IDLE_ORIGINS: usize = 1792;
/// The limit on connections to the private listener, which serves probes, scrapes and purges.
const MAX_PRIVATE_CONNECTIONS: usize = 32;

/// How many workers, fetches and connections the open-file limit allows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub(crate) workers: usize,
    /// All sockets of clients, origins and name servers together.
    pub(crate) sockets: usize,
    /// Fetches. Each takes a socket for its origin, or before that for its name.
    pub(crate) requests: usize,
    /// Those and the requests that wait in line.
    pub(crate) requests_with_line: usize,
    /// Connections that wait to join that line.
    pub(crate) lobby: usize,
    /// Client connections: more than all of those, so that a health check gets in.
    pub(crate) connections: usize,
    /// Connections to the private listener.
    pub(crate) private_connections: usize,
    /// Sockets that a fetch can do without, such as that of a second address which is tried early.
    pub(crate) extra_sockets: usize,
    /// Idle connections to origins. They have no share, but use what the others leave.
    pub(crate) idle_origins: usize,
}

impl Capacity {
    pub(crate) fn of(open_files: u64, cores: usize) -> Self {
        let usable = u32::try_from(open_files).unwrap_or(u32::MAX).min(1 << 24) as usize;
        let workers = cores.min(usable / MIN_FILES_PER_WORKER).max(1);
        let reserved = RESERVED_FILES + FILES_PER_WORKER * workers.saturating_sub(2);
        let share = |percent: usize| (usable.saturating_sub(reserved) * percent / 100).max(1);
        Self {
            workers,
            sockets: share(100),
            requests: share(26),
            requests_with_line: share(38),
            lobby: share(13),
            connections: share(54),
            private_connections: share(2).min(MAX_PRIVATE_CONNECTIONS),
            extra_sockets: share(18),
            idle_origins: MAX_IDLE_ORIGINS,
        }
    }

    /// The capacity of a proxy inside another program. It cannot see that program's sockets, so
    /// its idle connections get a fixed share.
    pub(crate) fn embedded(open_files: u64) -> Self {
        let whole = Self::of(open_files, 1);
        Self {
            idle_origins: whole.extra_sockets.min(MAX_IDLE_ORIGINS),
            ..whole
        }
    }
}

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

    /// The right to keep a socket that belongs to no fetch, or is a fetch's second.
    pub(crate) fn try_extra(&self) -> Option<OwnedSemaphorePermit> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_fit_the_limit() {
        for open_files in [64, 256, 1024, 20_000, 1 << 20, u64::MAX] {
            for cores in [1, 2, 16, 256] {
                let shares = Capacity::of(open_files, cores);
                let own = RESERVED_FILES + FILES_PER_WORKER * shares.workers.saturating_sub(2);
                let connections = shares.connections + shares.private_connections;
                let total = own + shares.requests + connections + shares.extra_sockets;
                assert!((own + shares.sockets) as u64 <= open_files, "{shares:?}");
                assert!(
                    total as u64 <= open_files
                        && shares.connections >= 2 * shares.requests
                        && shares.connections > shares.requests_with_line + shares.lobby,
                    "{shares:?}"
                );
            }
        }
        assert_eq!(Capacity::of(0, 1).requests, 1);
    }

    #[test]
    fn each_core_has_a_worker_unless_descriptors_are_scarce() {
        let workers = |open_files, cores| Capacity::of(open_files, cores).workers;
        assert_eq!(workers(1 << 20, 256), 256);
        assert_eq!(workers(1024, 256), 32);
        assert_eq!(workers(0, 256), 1);
    }
}
