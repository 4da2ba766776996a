//! The one budget of memory, `--memory`, and all that is decided by it.
//!
//! Whatever holds memory holds a [`Charge`] for it. The `levels` say what may go ahead, and the `machine`
//! gives the default. The `meter` adds what no charge stands for.

mod budget;
mod levels;
mod machine;
mod meter;
mod rules;

pub(crate) use budget::{Charge, Memory};
pub(crate) use levels::Use;
pub(crate) use machine::{Limit, MIN_LIMIT};
pub(crate) use meter::start_meter;
pub(crate) use rules::{GrowingRules, TooLittleMemory};
