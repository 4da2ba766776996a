//! Verifying an origin's certificate as a browser or go-camo would.
//!
//! rustls's own verifier decides. This adds what it has no option for: intermediates that were
//! fetched, a certificate that the operator trusts for itself, and a plain cause for a short key.

use std::collections::HashSet;
use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, ServerName,
    SignatureVerificationAlgorithm, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};
use sha2::{Digest, Sha256};

use super::certificate::{self, Certificate};
use crate::memory::Memory;
use crate::refusal::Refusal;
use crate::upstream::failure::{self, ConnectError};
use crate::upstream::memo::Memo;

/// The limit on issuers that are fetched for one chain, each above the last.
pub(crate) const MAX_FETCHED_ISSUERS: usize = 3;
/// The limit on the URLs that are tried for one chain.
const MAX_ISSUER_URLS: usize = 6;
/// The limit on the certificates that are searched for the end of a chain.
const MAX_CHAIN_LENGTH: usize = 24;
/// The limit on issuers' URLs that are remembered.
const MAX_KEPT_URLS: usize = 512;
/// The limit on certificates that are taken from one URL.
const MAX_CERTIFICATES: usize = 4;
/// How long an issuer's certificate is kept.
const ISSUER_LIFETIME: Duration = Duration::from_hours(1);
/// How long a URL that gave no certificate is not asked again.
const FAILURE_LIFETIME: Duration = Duration::from_secs(10);
/// The limit on the signatures that each algorithm remembers.
const MAX_SIGNATURES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(255);

/// The verifier of origins' and egress proxies' certificates.
pub(crate) struct Verifier {
    roots: RootCertStore,
    /// The SHA-256 of each root's certificate.
    fingerprints: HashSet<[u8; 32]>,
    algorithms: WebPkiSupportedAlgorithms,
    /// The same, for the signatures on certificates.
    chain_algorithms: Vec<Remembering>,
    /// Certificates by the URL that they were fetched from. None of them is trusted: each only serves
    /// to complete a chain that names its URL, and that must still end in a root.
    issuers: Memo<Fetched>,
}

/// What one URL gave.
type Fetched = Result<Arc<[CertificateDer<'static>]>, Refusal>;

/// An algorithm that verifies the same key, message and signature only once.
///
/// Most origins share a few intermediates, and verifying a root's signature on one is over a quarter of a
/// new connection's cost. Only that arithmetic is skipped: dates, names and constraints are checked
/// each time.
#[derive(Debug)]
struct Remembering {
    algorithm: &'static dyn SignatureVerificationAlgorithm,
    good: Mutex<LruCache<[u8; 32], ()>>,
}

impl Verifier {
    pub(super) fn new(
        certificates: Vec<CertificateDer<'static>>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        let fingerprints = certificates.iter().map(fingerprint).collect();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        let all = algorithms.all.iter();
        Self {
            roots,
            fingerprints,
            algorithms,
            chain_algorithms: all.copied().map(Remembering::new).collect(),
            // They do not give way, since a handshake needs those that were fetched for it. So they
            // are charged to no budget, and the meter finds them.
            issuers: Memo::new(MAX_KEPT_URLS, &Memory::default()),
        }
    }

    /// Makes sure that an issuer's URL has been fetched. Concurrent callers share one `download`.
    pub(crate) async fn fetch_issuer(
        &self,
        url: &str,
        download: impl Future<Output = Result<Vec<u8>, Refusal>>,
    ) -> Result<(), Refusal> {
        let fetch = async {
            let fetched = download.await.and_then(|file| issuers_in(&file));
            let lifetime = match fetched {
                Ok(_) => ISSUER_LIFETIME,
                Err(Refusal::OutOfDescriptors) => Duration::ZERO,
                Err(_) => FAILURE_LIFETIME,
            };
            (fetched, lifetime)
        };
        self.issuers.get_or(url, fetch).await?;
        Ok(())
    }

    fn verify_chain(
        &self,
        leaf: &CertificateDer<'_>,
        parsed: &ParsedCertificate<'_>,
        sent: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let algorithms: Vec<_> = self.chain_algorithms.iter().map(|one| one as _).collect();
        let verify = |chain: &[CertificateDer<'_>]| {
            verify_server_cert_signed_by_trust_anchor(parsed, &self.roots, chain, now, &algorithms)
        };
        let Err(mut error) = verify(sent) else {
            return Ok(());
        };
        // `openssl req -x509` marks what it makes as an authority, which rustls refuses as a leaf.
        let leaf = match Certificate::parse(leaf) {
            Some(trusted) if self.fingerprints.contains(&fingerprint(leaf)) => {
                return Ok(trusted.check_fit_for_server(now)?);
            }
            Some(stranger) if stranger.names_as_issuer(&stranger) => {
                return Err(CertificateError::UnknownIssuer.into());
            }
            leaf => leaf.filter(|leaf| leaf.check_fit_for_server(now).is_ok()),
        };
        // Whatever else is wrong with what was sent, its issuers may have published better copies.
        let mut intermediates = sent.to_vec();
        let mut tried = Vec::new();
        let mut unfetched = Vec::new();
        let mut has_failed = false;
        for _ in 0..MAX_FETCHED_ISSUERS {
            let Some(leaf) = &leaf else { break };
            let chain_length = intermediates.len();
            let older_urls = unfetched.len();
            for url in issuer_urls(leaf, &intermediates, now) {
                if tried.len() < MAX_ISSUER_URLS && !tried.contains(&url) {
                    match self.issuers.get(&url) {
                        None => unfetched.push(url.clone()),
                        Some(Err(_)) => has_failed = true,
                        Some(Ok(fetched)) => intermediates.extend(fetched.iter().cloned()),
                    }
                    tried.push(url);
                }
            }
            // What lies above a fetched issuer is likelier to help than its second URL.
            unfetched.rotate_left(older_urls);
            if intermediates.len() == chain_length {
                break;
            }
            match verify(&intermediates) {
                Ok(()) => return Ok(()),
                Err(next) => error = next,
            }
        }
        let lacks_issuer = has_failed || !unfetched.is_empty();
        let error = if lacks_issuer && error == CertificateError::UnknownIssuer.into() {
            verdict(failure::unfetched_issuer().into())
        } else {
            intermediates.iter().fold(error, blame_short_key)
        };
        match error {
            Error::InvalidCertificate(why) if !unfetched.is_empty() => Err(verdict(ConnectError {
                cause: failure::of_certificate(&why).cause,
                issuer_urls: unfetched,
            })),
            error => Err(error),
        }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(leaf)?;
        self.verify_chain(leaf, &parsed, intermediates, now)?;
        verify_server_name(&parsed, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, leaf, signature, &self.algorithms)
            .map_err(|error| blame_short_key(error, leaf))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, leaf, signature, &self.algorithms)
            .map_err(|error| blame_short_key(error, leaf))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Verifier({} roots)", self.roots.len())
    }
}

fn issuers_in(file: &[u8]) -> Fetched {
    let found = certificate::parse_file(file);
    if found.is_empty() {
        return Err(Refusal::Protocol("it holds no certificate".into()));
    }
    Ok(found.into_iter().take(MAX_CERTIFICATES).collect())
}

/// The URLs of the issuers along the chains from `leaf`, starting where they break off. A certificate
/// that is out of date leads nowhere.
fn issuer_urls(
    leaf: &Certificate,
    intermediates: &[CertificateDer<'_>],
    now: UnixTime,
) -> Vec<String> {
    let usable: Vec<_> = intermediates
        .iter()
        .take(MAX_CHAIN_LENGTH)
        .filter_map(|der| Certificate::parse(der))
        .filter(|link| link.check_dates(now).is_ok() && !link.names_as_issuer(link))
        .collect();
    let mut unused: Vec<_> = usable.iter().collect();
    let mut chain = vec![leaf];
    while let Some(index) = unused
        .iter()
        .position(|issuer| chain.iter().any(|link| link.names_as_issuer(issuer)))
    {
        chain.push(unused.remove(index));
    }
    chain
        .into_iter()
        .rev()
        .flat_map(Certificate::issuer_urls)
        .collect()
}

/// rustls reports a signature by a short key as a wrong one.
fn blame_short_key(error: Error, signer: &CertificateDer<'_>) -> Error {
    if error == CertificateError::BadSignature.into()
        && Certificate::parse(signer).is_some_and(|signer| signer.has_short_rsa_key())
    {
        return verdict(Refusal::Certificate("an RSA key in it is shorter than 2048 bits").into());
    }
    error
}

/// A cause of our own, in the form that rustls passes on.
fn verdict(error: ConnectError) -> Error {
    CertificateError::Other(OtherError(Arc::new(error))).into()
}

fn fingerprint(certificate: &CertificateDer<'_>) -> [u8; 32] {
    Sha256::digest(certificate).into()
}

impl Remembering {
    fn new(algorithm: &'static dyn SignatureVerificationAlgorithm) -> Self {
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

    use super::*;

    #[test]
    fn a_good_signature_vouches_for_no_other_key_message_or_split() {
        let mapping = crate::net::tls_provider()
            .signature_verification_algorithms
            .mapping;
        let p256 = mapping
            .iter()
            .find(|(scheme, _)| *scheme == SignatureScheme::ECDSA_NISTP256_SHA256);
        let algorithm = Remembering::new(p256.unwrap().1[0]);
        let signer = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap();
        let other = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap();
        let key = signer.public_key_raw();
        let signature = signer.sign(b"ab").unwrap();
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
