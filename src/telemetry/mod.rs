//! What the operator sees of a running proxy.

mod failure_log;
pub(crate) mod log;
mod metrics;
mod record;

pub(crate) use failure_log::FailureLog;
pub(crate) use log::{DroppedLines, Log};
pub(crate) use metrics::{Metrics, ReloadKind};
pub(crate) use record::{
    CacheVerdict, RequestRecord, SharedFailure, Telemetry, Trail, TrialOutcome, WouldRefuse,
};
