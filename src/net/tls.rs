//! The cryptography behind TLS, toward clients and origins alike.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self, kx_group};

/// The TLS provider, with key exchanges in the order that browsers use. rustls puts P-384 second,
/// so an origin without ML-KEM would ask for it, at the cost of a round trip and of the slowest
/// curve.
pub(crate) fn provider() -> Arc<CryptoProvider> {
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
