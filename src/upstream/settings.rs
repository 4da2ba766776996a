//! What fetching is set up from: the operator's choices, the machine and the environment.

use std::time::Duration;

use http::HeaderValue;
use rustls::pki_types::CertificateDer;

use super::dns::ConfigFiles;
use super::egress::Egress;
use super::tls;
use crate::headers::AllowedTypes;
use crate::net::Capacity;
use crate::util::BoxError;

/// The settings of a [`Fetcher`](super::Fetcher).
pub(crate) struct Settings {
    /// The limit on the wait for the final headers, and on each silence after them.
    pub(crate) timeout: Option<Duration>,
    pub(crate) max_redirects: u32,
    /// `None` for as many as the open-file limit allows.
    pub(crate) max_requests: Option<usize>,
    pub(crate) keep_alive: bool,
    /// Overrules what the rules say.
    pub(crate) user_agent: Option<HeaderValue>,
    pub(crate) server_name: HeaderValue,
    /// Whether origins are sent `X-Forwarded-For`.
    pub(crate) forward_address: bool,
    pub(crate) allowed_types: AllowedTypes,
    /// Whether a mislabelled image is recognised by its first bytes.
    pub(crate) sniff: bool,
    /// In bytes.
    pub(crate) max_size: Option<u64>,
}

/// The machine's open-file limit, egress proxies, name servers and certificate authorities.
pub(crate) struct System {
    pub(super) capacity: Capacity,
    pub(crate) egress: Egress,
    pub(super) dns: ConfigFiles,
    pub(super) roots: Vec<CertificateDer<'static>>,
}

impl System {
    pub(crate) fn read(capacity: Capacity) -> Result<Self, BoxError> {
        Ok(Self {
            capacity,
            egress: Egress::from_environment()?,
            dns: ConfigFiles::of_system(),
            roots: tls::load_roots()?,
        })
    }
}
