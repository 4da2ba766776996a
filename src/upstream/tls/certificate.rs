//! The few facts about a certificate that rustls does not tell.

use std::time::Duration;

use rustls::CertificateError;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::asn1::{AnyRef, ObjectIdentifier, UintRef};
use x509_cert::der::{Decode, Reader, SliceReader, Tagged};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{AuthorityInfoAccessSyntax, ExtendedKeyUsage};

/// The access method by which a certificate points to its issuer's.
const CA_ISSUERS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.48.2");
/// The key usage of a TLS server.
const SERVER_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1");
/// The algorithm of an RSA key.
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
/// The size of the smallest RSA key that rustls takes.
const MIN_RSA_BYTES: usize = 2048 / 8;

/// A certificate that has been parsed, and not verified.
pub(crate) struct Certificate(CertificateInner<Raw>);

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> Option<Self> {
        CertificateInner::from_der(der).ok().map(Self)
    }

    /// Whether this names `other` as its issuer. No signature is checked.
    pub(crate) fn names_as_issuer(&self, other: &Self) -> bool {
        self.0.tbs_certificate().issuer() == other.0.tbs_certificate().subject()
    }

    /// The http URLs at which the issuer's certificate is said to be (RFC 5280, section 4.2.2.1).
    pub(crate) fn issuer_urls(&self) -> Vec<String> {
        let about = self.0.tbs_certificate();
        let Ok(Some((_, access))) = about.get_extension::<AuthorityInfoAccessSyntax>() else {
            return Vec::new();
        };
        let mut urls = Vec::new();
        for entry in access.0 {
            if let GeneralName::UniformResourceIdentifier(url) = entry.access_location
                && entry.access_method == CA_ISSUERS
                && url.as_str().to_ascii_lowercase().starts_with("http://")
            {
                urls.push(url.to_string());
            }
        }
        urls
    }

    pub(crate) fn has_short_rsa_key(&self) -> bool {
        let key = self.0.tbs_certificate().subject_public_key_info();
        let modulus = || {
            let numbers = AnyRef::from_der(key.subject_public_key.raw_bytes()).ok()?;
            UintRef::decode(&mut SliceReader::new(numbers.value()).ok()?).ok()
        };
        key.algorithm.oid == RSA
            && modulus().is_some_and(|modulus| modulus.as_bytes().len() < MIN_RSA_BYTES)
    }

    pub(crate) fn check_dates(&self, now: UnixTime) -> Result<(), CertificateError> {
        let validity = self.0.tbs_certificate().validity();
        let now = Duration::from_secs(now.as_secs());
        if now < validity.not_before.to_unix_duration() {
            return Err(CertificateError::NotValidYet);
        }
        if now > validity.not_after.to_unix_duration() {
            return Err(CertificateError::Expired);
        }
        Ok(())
    }

    /// Checks its dates, and that it is not meant for other uses alone.
    pub(crate) fn check_fit_for_server(&self, now: UnixTime) -> Result<(), CertificateError> {
        self.check_dates(now)?;
        match self.0.tbs_certificate().get_extension::<ExtendedKeyUsage>() {
            Ok(None) => Ok(()),
            Ok(Some((_, usages))) if usages.0.contains(&SERVER_AUTH) => Ok(()),
            _ => Err(CertificateError::InvalidPurpose),
        }
    }
}

/// The certificates in a file that an authority publishes: one in DER, a PKCS #7 bundle, or PEM.
pub(crate) fn parse_file(file: &[u8]) -> Vec<CertificateDer<'static>> {
    let mut candidates: Vec<CertificateDer> = match in_bundle(file) {
        Some(bundled) => bundled.iter().map(|der| der.to_vec().into()).collect(),
        None => CertificateDer::pem_slice_iter(file)
            .map_while(Result::ok)
            .collect(),
    };
    candidates.push(file.to_vec().into());
    candidates.retain(|der| Certificate::parse(der).is_some());
    candidates
}

/// The `certificates` of a `ContentInfo` that holds `SignedData` (RFC 5652, section 5.1).
fn in_bundle(file: &[u8]) -> Option<Vec<&[u8]>> {
    let tagged = |outer| {
        let is_tagged = |element: &&[u8]| {
            AnyRef::from_der(element).is_ok_and(|any| any.tag().is_context_specific())
        };
        elements(outer)?.into_iter().find(is_tagged)
    };
    let signed_data = *elements(tagged(file)?)?.first()?;
    elements(tagged(signed_data)?)
}

/// The elements inside a DER element, each with its header.
fn elements(outer: &[u8]) -> Option<Vec<&[u8]>> {
    let mut reader = SliceReader::new(AnyRef::from_der(outer).ok()?.value()).ok()?;
    let mut elements = Vec::new();
    while !reader.is_finished() {
        elements.push(reader.tlv_bytes().ok()?);
    }
    Some(elements)
}
