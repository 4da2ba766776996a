//! What the operator sees of a running proxy.

pub(crate) mod log;
mod metrics;
mod process;
mod record;
mod reloads;

use std::sync::Arc;

use http::Method;

pub(crate) use metrics::Metrics;
pub(crate) use record::RequestRecord;
pub(crate) use reloads::ReloadKind;

pub(crate) struct Telemetry {
    pub(crate) metrics: Option<Metrics>,
    pub(crate) access_log: bool,
}

impl Telemetry {
    pub(crate) fn begin(self: &Arc<Self>, method: &Method) -> RequestRecord {
        if self.metrics.is_some() || self.access_log {
            RequestRecord::open(Arc::clone(self), method.clone())
        } else {
            RequestRecord::default()
        }
    }
}
