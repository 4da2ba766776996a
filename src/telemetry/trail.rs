//! What a fetch shows on its way, for the records of the requests that it serves.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use url::Url;

use crate::net::urls;
use crate::target::Target;

/// The limit on a redirect's URL in a failure that the cache may remember, in bytes.
const MAX_SHARED_URL_LENGTH: usize = 300;

/// How far a fetch has come, which is known even if it fails.
#[derive(Default)]
pub(crate) struct Trail {
    /// The target that each redirect led to.
    pub(crate) redirects: Vec<Target>,
    /// When the final headers came.
    pub(crate) responded_at: Option<Instant>,
}

/// Why a `report-only:` list would have refused a request, and at which host.
#[derive(Clone)]
pub(crate) struct WouldRefuse {
    pub(crate) cause: String,
    pub(crate) host: String,
}

/// The first objection of the lists on trial to a request. All of its hops share it, whoever fetches them.
pub(crate) type TrialOutcome = Arc<OnceLock<WouldRefuse>>;

/// What a request takes over from another's fetch, whose failure it is given.
#[derive(Clone, Default)]
pub(crate) struct SharedFailure {
    pub(super) redirect: Option<Arc<str>>,
    pub(super) trial: Option<TrialOutcome>,
}

impl Trail {
    /// The URL that was asked last, in a fetch that began at `first`.
    pub(crate) fn last_url<'a>(&'a self, first: &'a Url) -> &'a Url {
        self.redirects.last().map_or(first, Target::url)
    }

    /// Where the redirects ended, as it may be logged.
    pub(super) fn end(&self) -> Option<String> {
        Some(urls::without_secrets(self.redirects.last()?.url()))
    }
}

impl SharedFailure {
    pub(crate) fn of(trail: &Trail, trial: Option<&TrialOutcome>) -> Self {
        let cut = |url: String| url.get(..MAX_SHARED_URL_LENGTH).unwrap_or(&url).into();
        Self {
            redirect: trail.end().map(cut),
            trial: trial.filter(|it| it.get().is_some()).cloned(),
        }
    }

    /// About the bytes that it holds outside itself.
    pub(crate) fn cost(&self) -> usize {
        let objection = self.trial.as_ref().and_then(|it| it.get());
        let of_objection = |it: &WouldRefuse| 2 * size_of_val(it) + it.cause.len() + it.host.len();
        self.redirect.as_deref().map_or(0, str::len) + objection.map_or(0, of_objection)
    }
}
