//! The way that a fetch came.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use super::origin::Peer;
use crate::sites::SiteSettings;
use crate::target::Target;

/// The responses of one fetch, as their origins sent them.
pub(crate) struct Hops {
    pub(crate) redirects: Vec<Hop>,
    /// The target that each redirect led to.
    pub(crate) locations: Vec<Target>,
    pub(crate) last: Hop,
    /// Whether the URL of any hop held credentials.
    pub(crate) had_credentials: bool,
}

/// One response, and the server that sent it. No client may get its headers unfiltered.
pub(crate) struct Hop {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) peer: Peer,
    /// The settings that it was fetched under.
    pub(crate) site: Arc<SiteSettings>,
}

#[cfg(test)]
impl Hop {
    pub(crate) fn of(status: u16, headers: HeaderMap) -> Self {
        Self {
            status: status.try_into().unwrap(),
            headers,
            peer: Peer::default(),
            site: Arc::default(),
        }
    }
}
