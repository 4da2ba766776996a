//! Verifying an origin's certificate as a browser or go-camo would.
//!
//! rustls's own verifier decides. This adds what it has no option for: intermediates that were
//! fetched, a certificate that the operator trusts for itself, and a plain cause for a short key.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};
use sha2::{Digest, Sha256};

use super::certificate::Certificate;
use super::issuers::Issuers;
use super::signatures::Remembering;
use crate::refusal::Refusal;
use crate::upstream::failure;

/// The limit on issuers that are fetched for one chain, each above the last.
pub(crate) const MAX_FETCHED_ISSUERS: usize = 3;
/// The limit on the URLs that are tried for one chain.
const MAX_ISSUER_URLS: usize = 6;
/// The limit on the certificates that are searched for the end of a chain.
const MAX_CHAIN_LENGTH: usize = 24;

/// The verifier of origins' and egress proxies' certificates.
pub(super) struct Verifier {
    roots: RootCertStore,
    /// The SHA-256 of each root's certificate.
    fingerprints: HashSet<[u8; 32]>,
    algorithms: WebPkiSupportedAlgorithms,
    /// The same, for the signatures on certificates.
    chain_algorithms: Vec<Remembering>,
    pub(super) issuers: Issuers,
}

/// The error for a chain that a certificate at one of these URLs may complete. A verifier cannot wait
/// for a download, so the handshake fails, and is made again after it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct MissingIssuer {
    pub(crate) urls: Vec<String>,
    /// What is wrong with the chain if none can be fetched.
    pub(crate) cause: Refusal,
}

impl Verifier {
    pub(super) fn new(
        certificates: Vec<CertificateDer<'static>>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        let fingerprints = certificates.iter().map(fingerprint).collect();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        Self {
            roots,
            fingerprints,
            algorithms,
            chain_algorithms: Vec::from_iter(algorithms.all.iter().copied().map(Remembering::new)),
            issuers: Issuers::new(),
        }
    }

    fn verify_chain(
        &self,
        leaf: &CertificateDer<'_>,
        parsed: &ParsedCertificate<'_>,
        sent: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let algorithms = Vec::from_iter(self.chain_algorithms.iter().map(|it| it as _));
        let verify = |intermediates: &[CertificateDer<'_>]| {
            verify_server_cert_signed_by_trust_anchor(
                parsed,
                &self.roots,
                intermediates,
                now,
                &algorithms,
            )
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
        let (mut intermediates, mut tried) = (sent.to_vec(), Vec::new());
        let (mut unknown, mut has_failed) = (Vec::new(), false);
        for leaf in leaf.iter().cycle().take(MAX_FETCHED_ISSUERS) {
            let (count, older) = (intermediates.len(), unknown.len());
            for url in issuer_urls(leaf, &intermediates, now) {
                if tried.len() < MAX_ISSUER_URLS && !tried.contains(&url) {
                    match self.issuers.get(&url) {
                        None => unknown.push(url.clone()),
                        Some(Err(_)) => has_failed = true,
                        Some(Ok(fetched)) => intermediates.extend(fetched.iter().cloned()),
                    }
                    tried.push(url);
                }
            }
            // What lies above a fetched issuer is likelier to help than its second URL.
            unknown.rotate_left(older);
            if intermediates.len() == count {
                break;
            }
            match verify(&intermediates) {
                Ok(()) => return Ok(()),
                Err(next) => error = next,
            }
        }
        let error = match error == CertificateError::UnknownIssuer.into() {
            true if has_failed || !unknown.is_empty() => other(unfetched_issuer()),
            _ => intermediates.iter().fold(error, blame_short_key),
        };
        match error {
            Error::InvalidCertificate(why) if !unknown.is_empty() => Err(other(MissingIssuer {
                urls: unknown,
                cause: failure::of_certificate(&why),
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

/// The cause for a chain whose missing issuer could not be had.
pub(crate) fn unfetched_issuer() -> Refusal {
    Refusal::Certificate("no trusted authority signed it, and its issuer could not be fetched")
}

/// The URLs of the issuers along the chains from `leaf`, starting where they break off. A certificate
/// that is out of date leads nowhere.
fn issuer_urls(
    leaf: &Certificate,
    intermediates: &[CertificateDer<'_>],
    now: UnixTime,
) -> Vec<String> {
    let parsed = intermediates.iter().take(MAX_CHAIN_LENGTH);
    let parsed = parsed.filter_map(|der| Certificate::parse(der));
    let usable =
        Vec::from_iter(parsed.filter(|it| it.check_dates(now).is_ok() && !it.names_as_issuer(it)));
    let (mut chain, mut unused) = (vec![leaf], Vec::from_iter(&usable));
    while let Some(index) = unused
        .iter()
        .position(|issuer| chain.iter().any(|link| link.names_as_issuer(issuer)))
    {
        chain.push(unused.remove(index));
    }
    Vec::from_iter(chain.into_iter().rev().flat_map(Certificate::issuer_urls))
}

/// rustls reports a signature by a short key as a wrong one.
fn blame_short_key(error: Error, signer: &CertificateDer<'_>) -> Error {
    let is_short = || Certificate::parse(signer).is_some_and(|signer| signer.has_short_rsa_key());
    match error == CertificateError::BadSignature.into() && is_short() {
        true => other(Refusal::Certificate(
            "an RSA key in it is shorter than 2048 bits",
        )),
        false => error,
    }
}

fn other(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    CertificateError::Other(OtherError(Arc::new(error))).into()
}

fn fingerprint(certificate: &CertificateDer<'_>) -> [u8; 32] {
    Sha256::digest(certificate).into()
}
