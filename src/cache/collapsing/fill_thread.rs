//! The thread that allocates all that is stored. The allocator reuses freed memory only for the
//! thread that took it, so otherwise each worker would come to hold a cache's worth.

use std::{io, thread};

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// A handle to the thread that fills entries. The thread ends when this is dropped.
pub(super) struct FillThread {
    pub(super) runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl FillThread {
    pub(super) fn start() -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_time().build()?;
        let (end, has_ended) = oneshot::channel();
        let fill_thread = Self {
            runtime: runtime.handle().clone(),
            _stop: end,
        };
        thread::Builder::new()
            .name("cache".into())
            .spawn(move || runtime.block_on(has_ended))?;
        Ok(fill_thread)
    }
}
