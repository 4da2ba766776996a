//! What a fetch is given, and what it gives back.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, Method, StatusCode};

use super::limiter::Background;
use super::origin::Peer;
use super::validation::ValidatedResponse;
use crate::admission::Admitted;
use crate::sites::SiteSettings;
use crate::target::Target;
use crate::util::Deadline;

/// A client's request, as far as a fetch depends on it.
#[derive(Clone, Copy)]
pub(crate) struct FetchRequest<'a> {
    pub(crate) target: &'a Admitted,
    pub(crate) method: &'a Method,
    pub(crate) headers: &'a HeaderMap,
    /// The client's address, which a Unix socket does not have.
    pub(crate) client: Option<IpAddr>,
    pub(crate) deadline: Deadline,
    /// Set if no client waits for the fetch.
    pub(crate) background: Option<&'a Background>,
    /// Whether it is cancelled before a hop whose site has a floor, since its response is not stored.
    pub(crate) stops_at_floor: bool,
}

/// A validated response, and the way that it came. It has no caching headers yet.
pub(crate) struct Fetched {
    pub(crate) response: ValidatedResponse,
    pub(crate) hops: Hops,
}

/// The responses of one fetch, as their origins sent them.
pub(crate) struct Hops {
    pub(crate) redirects: Vec<Hop>,
    /// The target that each redirect led to.
    pub(crate) locations: Vec<Target>,
    pub(crate) last: Hop,
}

/// One response, and the server that sent it. No client may get its headers unfiltered.
pub(crate) struct Hop {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) peer: Peer,
    /// The settings that it was fetched under.
    pub(crate) site: Arc<SiteSettings>,
}

impl<'a> FetchRequest<'a> {
    pub(crate) fn url(self) -> &'a [u8] {
        self.target.target().url().as_str().as_bytes()
    }
}

#[cfg(test)]
impl<'a> FetchRequest<'a> {
    pub(crate) fn get(target: &'a Admitted, headers: &'a HeaderMap) -> Self {
        Self {
            target,
            method: &Method::GET,
            headers,
            client: None,
            deadline: Deadline::default(),
            background: None,
            stops_at_floor: false,
        }
    }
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
