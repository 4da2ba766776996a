//! The signatures on certificates that have been found good.
//!
//! Most origins share a few intermediates, and verifying a root's signature on one is a sixth of a
//! handshake. Only that arithmetic is skipped: dates, names and constraints are checked each time.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use rustls::pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm};
use sha2::{Digest, Sha256};

/// The limit on the signatures that each algorithm remembers.
const MAX_SIGNATURES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(255);

/// An algorithm that verifies the same key, message and signature only once.
#[derive(Debug)]
pub(super) struct Remembering {
    algorithm: &'static dyn SignatureVerificationAlgorithm,
    good: Mutex<LruCache<[u8; 32], ()>>,
}

impl Remembering {
    pub(super) fn new(algorithm: &'static dyn SignatureVerificationAlgorithm) -> Self {
        Self {
            algorithm,
            good: LruCache::sparse(MAX_SIGNATURES).into(),
        }
    }
}

impl SignatureVerificationAlgorithm for Remembering {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let mut hash = Sha256::new();
        for part in [key, message, signature] {
            hash.update(part.len().to_be_bytes());
            hash.update(part);
        }
        let hash = hash.finalize().into();
        if self.good.lock().get(&hash).is_none() {
            self.algorithm.verify_signature(key, message, signature)?;
            self.good.lock().put(hash, ());
        }
        Ok(())
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256, SigningKey};
    use rustls::SignatureScheme;

    use super::*;

    #[test]
    fn a_good_signature_vouches_for_no_other_key_message_or_split() {
        let mapping = crate::net::tls::provider()
            .signature_verification_algorithms
            .mapping;
        let p256 = mapping
            .iter()
            .find(|it| it.0 == SignatureScheme::ECDSA_NISTP256_SHA256);
        let algorithm = Remembering::new(p256.unwrap().1[0]);
        let [signer, other] =
            [(); 2].map(|()| KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap());
        let (key, signature) = (signer.public_key_raw(), signer.sign(b"ab").unwrap());
        let shifted = [b"b", &signature[..]].concat();
        for (key, message, signature, is_good) in [
            (key, &b"ab"[..], &signature, true),
            (key, b"ac", &signature, false),
            (key, b"a", &shifted, false),
            (other.public_key_raw(), b"ab", &signature, false),
        ]
        .repeat(2)
        {
            assert_eq!(
                algorithm.verify_signature(key, message, signature).is_ok(),
                is_good
            );
        }
        assert_eq!(algorithm.good.lock().len(), 1);
    }
}
