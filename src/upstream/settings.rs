//! What fetching is set up from: the operator's choices, the machine and the environment.

use rustls::pki_types::CertificateDer;

use super::dns::ConfigFiles;
use super::egress::Egress;
use super::tls;
use crate::headers::AllowedTypes;
use crate::memory::Memory;
use crate::net::Capacity;
use crate::util::BoxError;

/// The settings of a [`Fetcher`](super::Fetcher).
pub(crate) struct Settings {
    pub(crate) max_redirects: u32,
    /// `None` for as many as the open-file limit allows.
    pub(crate) max_requests: Option<usize>,
    pub(crate) keep_alive: bool,
    pub(crate) allowed_types: AllowedTypes,
    /// Whether a mislabelled image is recognised by its first bytes.
    pub(crate) sniff: bool,
    /// Whether failures are logged here, since no access log has them.
    pub(crate) logs_failures: bool,
}

/// The machine's open-file limit, memory, egress proxies, name servers and certificate authorities.
pub(crate) struct System {
    pub(super) capacity: Capacity,
    pub(super) memory: Memory,
    pub(crate) egress: Egress,
    pub(super) dns: ConfigFiles,
    pub(super) roots: Vec<CertificateDer<'static>>,
}

impl System {
    pub(crate) fn read(capacity: Capacity, memory: Memory) -> Result<Self, BoxError> {
        Ok(Self {
            capacity,
            memory,
            egress: Egress::from_environment()?,
            dns: ConfigFiles::of_system(),
            roots: tls::load_roots()?,
        })
    }
}
