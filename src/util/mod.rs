//! Small helpers that know nothing of proxies.

mod deadline;
pub(crate) mod mapped;
pub(crate) mod path;
mod printable;
pub(crate) mod runtime;
#[cfg(test)]
pub(crate) mod seeded;
pub(crate) mod values;

pub(crate) use deadline::Deadline;
pub(crate) use printable::{Printable, is_invisible};

/// An error of any type, for a failure that is only ever shown to the operator.
pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;
