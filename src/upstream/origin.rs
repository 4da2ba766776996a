//! The scheme, host and port that a connection is for, and the server that it was made to.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderValue;
use url::{Position, Url};

use crate::refusal::Refusal;

/// An origin (RFC 9110, section 4.3.1). A connection is reused only for an equal one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    pub(super) is_https: bool,
    /// The host, and the port unless it is the scheme's default: the value of `Host`.
    pub(super) authority: HeaderValue,
}

/// What was dialled for an origin, which the rules judge beside its URL.
#[derive(Clone, Default)]
pub(crate) struct Peer {
    /// Behind an egress proxy, the first that the name has here, if it has any.
    pub(crate) address: Option<IpAddr>,
    /// All that could have been dialled, if there were several.
    pub(crate) choices: Option<Arc<[IpAddr]>>,
    /// The origin's name with its search domain, if it took one.
    pub(crate) full_name: Option<Arc<str>>,
}

impl Peer {
    /// The addresses that a list would have to name for the origin to be refused.
    pub(crate) fn addresses(&self) -> &[IpAddr] {
        self.choices.as_deref().unwrap_or(self.address.as_slice())
    }
}

impl Origin {
    pub(super) fn of(url: &Url) -> Result<Self, Refusal> {
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        Ok(Self {
            is_https: url.scheme() == "https",
            authority: authority.try_into().map_err(|_| Refusal::BadHost)?,
        })
    }

    /// The name or the address, with no port and no brackets.
    pub(super) fn host(&self) -> &str {
        let authority = self.authority.to_str().unwrap_or_default();
        let (host, end) = match authority.strip_prefix('[') {
            Some(address) => (address, ']'),
            None => (authority, ':'),
        };
        host.split(end).next().unwrap_or(host)
    }
}
