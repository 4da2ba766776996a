//! What fetching takes from the machine and from the environment, and not from flags.

use rustls::pki_types::CertificateDer;

use super::dns::ConfigFiles;
use super::egress::Egress;
use super::tls;
use crate::net::Capacity;
use crate::util::BoxError;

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
