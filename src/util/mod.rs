//! Small helpers that know nothing of proxies.

mod deadline;
pub(crate) mod mapped;
pub(crate) mod path;
mod printable;
pub(crate) mod values;

use std::io;

use tokio::runtime::{Builder, Runtime};

pub(crate) use deadline::Deadline;
pub(crate) use printable::{Printable, is_invisible};

/// An error of any type, for a failure that is only ever shown to the operator.
pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A runtime that runs on the thread which drives it.
pub(crate) fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Runs `work` to its end on a runtime of its own, for a caller that is in none.
pub(crate) fn block_on<W: Future>(work: W) -> io::Result<W::Output> {
    Ok(runtime()?.block_on(work))
}

/// Has a property test try the same cases on every run, so that a failure can be repeated.
#[cfg(test)]
pub(crate) fn seeded_cases(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(0xCA40D),
        failure_persistence: None,
        ..Default::default()
    }
}
