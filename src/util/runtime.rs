//! The one kind of tokio runtime that camod builds.

use std::io;

use tokio::runtime::Builder;

/// The builder of a runtime with timers, which runs on the thread that drives it.
pub(crate) fn builder() -> Builder {
    let mut builder = Builder::new_current_thread();
    builder.enable_time();
    builder
}

/// Runs `work` to its end on a runtime of its own, for a caller that is in none.
pub(crate) fn block_on<W: Future>(work: W) -> io::Result<W::Output> {
    Ok(builder().enable_io().build()?.block_on(work))
}
