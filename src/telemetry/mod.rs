//! What the operator sees of a running proxy.

mod access_log;
mod failure_log;
pub(crate) mod log;
mod log_queue;
mod metrics;
mod process;
mod record;
mod registry;
mod reloads;
mod trail;

pub(crate) use access_log::CacheVerdict;
pub(crate) use failure_log::FailureLog;
pub(crate) use log::Log;
pub(crate) use log_queue::DroppedLines;
pub(crate) use metrics::Metrics;
pub(crate) use record::{RequestRecord, Telemetry};
pub(crate) use reloads::ReloadKind;
pub(crate) use trail::{SharedFailure, Trail, TrialOutcome, WouldRefuse};
