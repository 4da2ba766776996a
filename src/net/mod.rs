//! What both sides of the proxy need to know of networks: addresses, hosts, URLs, TLS and file
//! descriptors. Nothing here sends a packet.

mod descriptors;
pub(crate) mod guard;
pub(crate) mod host;
pub(crate) mod routing;
pub(crate) mod urls;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self, kx_group};

pub(crate) use descriptors::{Capacity, Descriptor, DescriptorBudget, is_out_of_descriptors};
pub(crate) use guard::{BadNetwork, Guard, Nat64Prefix, Network};
pub(crate) use host::ParsedHost;
pub(crate) use urls::MAX_URL_LENGTH;

/// The cryptography behind TLS, toward clients and origins alike, with key exchanges in the order that
/// browsers use. rustls puts P-384 second, so an origin without ML-KEM would ask for it, at the cost of a
/// round trip and of the slowest curve.
pub(crate) fn tls_provider() -> Arc<CryptoProvider> {
    let kx_groups = vec![
        kx_group::X25519MLKEM768,
        kx_group::X25519,
        kx_group::SECP256R1,
        kx_group::SECP384R1,
    ];
    Arc::new(CryptoProvider {
        kx_groups,
        ..aws_lc_rs::default_provider()
    })
}
