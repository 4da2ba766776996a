//! The settings of one host.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tracing::trace;

use crate::files::Reloadable;
use crate::rules::Ruleset;

const DEFAULT_USER_AGENT: HeaderValue = HeaderValue::from_static(env!("CARGO_PKG_NAME"));

/// What holds for the requests to one host.
#[derive(Clone, Default, Hash, PartialEq)]
pub(crate) struct SiteSettings {
    pub(crate) referer: Option<HeaderValue>,
    /// Overrules what the rules say.
    pub(crate) user_agent: Option<HeaderValue>,
    /// The limit on the wait for the final headers, and on each silence after them.
    pub(crate) timeout: Option<Duration>,
    /// In bytes.
    pub(crate) max_size: Option<u64>,
    /// The least time for which our cache reuses a response, whatever that says.
    pub(crate) floor: Duration,
    /// Each key that the file gives, and a text with its value and its line, for `camod fetch`.
    pub(crate) applied: Vec<(&'static str, Arc<str>)>,
}

impl SiteSettings {
    pub(crate) fn user_agent_under(&self, rules: &Reloadable<Ruleset>) -> HeaderValue {
        let given = self.user_agent.clone();
        let given = given.or_else(|| rules.current().user_agent().cloned());
        given.unwrap_or(DEFAULT_USER_AGENT)
    }

    /// Whether a response that was fetched under these would be asked for, and kept, alike under `new`.
    pub(crate) fn fetches_like(&self, new: &Self) -> bool {
        (&self.referer, &self.user_agent, self.floor) == (&new.referer, &new.user_agent, new.floor)
    }

    /// Shows what the file has set, as steps of `camod fetch`.
    pub(crate) fn trace(&self) {
        for (key, setting) in &self.applied {
            trace!(step = "site", key, "{setting}");
        }
    }
}
