//! The certificate that clients see, which can be replaced while serving.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::{Decode, Encode};

use crate::files::{ReloadTrigger, Reloadable};
use crate::net::tls;
use crate::util::BoxError;

const MAX_FILE_SIZE: u64 = 1 << 20;

/// The certificate chain and the key that the TLS and QUIC listeners present.
#[derive(Debug)]
pub(crate) struct ServerCertificate(Reloadable<CertifiedKey>);

/// Why `--ssl-cert` or `--ssl-key` cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {flag} {}: {cause}", path.display())]
pub(crate) struct CertificateError {
    flag: &'static str,
    path: PathBuf,
    cause: String,
}

impl ServerCertificate {
    pub(crate) fn load(certificate: PathBuf, key: PathBuf) -> Result<Self, BoxError> {
        let paths = vec![certificate.clone(), key.clone()];
        Reloadable::load(paths, move || Ok(read_pair(&certificate, &key)?)).map(Self)
    }

    pub(crate) fn reload(&self, trigger: ReloadTrigger) -> Option<Result<(), BoxError>> {
        self.0.reload(trigger)
    }

    pub(crate) fn server_config(
        self: &Arc<Self>,
        protocols: &[&[u8]],
    ) -> Result<ServerConfig, rustls::Error> {
        let mut config = ServerConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::clone(self) as _);
        // A ticket holds its own session. rustls's default is a table of the last 256.
        config.ticketer = Ticketer::new()?;
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        Ok(config)
    }
}

impl ResolvesServerCert for ServerCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.0.current()))
    }
}

fn read_pair(certificate: &Path, key: &Path) -> Result<CertifiedKey, CertificateError> {
    let blame = |flag, path: &Path, cause: &dyn Display| CertificateError {
        flag,
        path: path.to_owned(),
        cause: cause.to_string(),
    };
    let bad_certificate = |cause: &dyn Display| blame("--ssl-cert", certificate, cause);
    let bad_key = |cause: &dyn Display| blame("--ssl-key", key, cause);

    let chain = read(certificate).map_err(|error| bad_certificate(&error))?;
    let chain = match CertificateDer::pem_slice_iter(&chain).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => {
            return Err(bad_certificate(&"it holds no PEM certificate"));
        }
        Ok(chain) => chain,
        Err(_) => return Err(bad_certificate(&"its PEM is cut short or damaged")),
    };
    // The parser's own errors are not shown, since they quote the key's file.
    let secret = match PrivateKeyDer::from_pem_slice(&read(key).map_err(|error| bad_key(&error))?) {
        Ok(secret) => secret,
        Err(pem::Error::NoItemsFound) => {
            return Err(bad_key(&"it holds no unencrypted PEM private key"));
        }
        Err(_) => return Err(bad_key(&"its PEM is encrypted, cut short or damaged")),
    };
    let signer = tls::provider().key_provider.load_private_key(secret);
    let pair = CertifiedKey::new(chain, signer.map_err(|error| bad_key(&error))?);
    let is_match = keys_match(&pair).map_err(|why| {
        bad_certificate(&format_args!("it is not a valid X.509 certificate: {why}"))
    })?;
    if !is_match {
        return Err(bad_key(&format_args!(
            "it does not match the first certificate in {}",
            certificate.display()
        )));
    }
    Ok(pair)
}

/// Whether the key is that of the first certificate. rustls's own check reads only what it would
/// accept as a client, and so no certificate of version 1.
fn keys_match(pair: &CertifiedKey) -> Result<bool, BoxError> {
    match pair.keys_match() {
        Ok(()) => Ok(true),
        Err(rustls::Error::InconsistentKeys(_)) => Ok(false),
        Err(_) => {
            let first = CertificateInner::<Raw>::from_der(pair.end_entity_cert()?)?;
            let named = first.tbs_certificate().subject_public_key_info().to_der()?;
            Ok(pair.key.public_key().is_some_and(|own| *own == *named))
        }
    }
}

fn read(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut content = Vec::new();
    File::open(path)?
        .take(MAX_FILE_SIZE)
        .read_to_end(&mut content)?;
    Ok(content
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(&content)
        .to_vec())
}
