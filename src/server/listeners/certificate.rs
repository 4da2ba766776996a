//! The certificate that clients see, which can be replaced while serving.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::{CertifiedKey, SigningKey};
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::{Decode, Encode};

use crate::files::{ReloadTrigger, Reloadable};
use crate::net::tls_provider;
use crate::util::BoxError;

const MAX_FILE_SIZE: u64 = 1 << 20;

/// The certificate chain and the key that the TLS and QUIC listeners present.
#[derive(Debug)]
pub(crate) struct ServerCertificate(Reloadable<CertifiedKey>);

impl ServerCertificate {
    pub(crate) fn load(certificate: PathBuf, key: PathBuf) -> Result<Self, BoxError> {
        let paths = vec![certificate.clone(), key.clone()];
        Reloadable::load(paths, move || read_pair(&certificate, &key)).map(Self)
    }

    pub(crate) fn reload(&self, trigger: ReloadTrigger) -> Option<Result<(), BoxError>> {
        self.0.reload(trigger)
    }

    pub(crate) fn server_config(
        self: &Arc<Self>,
        protocols: &[&[u8]],
    ) -> Result<ServerConfig, rustls::Error> {
        let mut config = ServerConfig::builder_with_provider(tls_provider())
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

fn read_pair(certificate: &Path, key: &Path) -> Result<CertifiedKey, BoxError> {
    let bad_certificate =
        |cause| format!("cannot use --ssl-cert {}: {cause}", certificate.display());
    let bad_key = |cause| format!("cannot use --ssl-key {}: {cause}", key.display());
    let chain = read_chain(certificate).map_err(bad_certificate)?;
    let pair = CertifiedKey::new(chain, read_key(key).map_err(bad_key)?);
    let complaint = match keys_match(&pair) {
        Ok(true) => return Ok(pair),
        Ok(false) => {
            let name = certificate.display();
            bad_key(format!("it does not match the first certificate in {name}").into())
        }
        Err(why) => bad_certificate(format!("it is not a valid X.509 certificate: {why}").into()),
    };
    Err(complaint.into())
}

fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, BoxError> {
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&read(path)?)
        .collect::<Result<_, _>>()
        .map_err(|_| "its PEM is cut short or damaged")?;
    if chain.is_empty() {
        return Err("it holds no PEM certificate".into());
    }
    Ok(chain)
}

fn read_key(path: &Path) -> Result<Arc<dyn SigningKey>, BoxError> {
    // The parser's own errors are not shown, since they quote the key's file.
    match PrivateKeyDer::from_pem_slice(&read(path)?) {
        Ok(secret) => Ok(tls_provider().key_provider.load_private_key(secret)?),
        Err(pem::Error::NoItemsFound) => Err("it holds no unencrypted PEM private key".into()),
        Err(_) => Err("its PEM is encrypted, cut short or damaged".into()),
    }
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

/// The content of a file, without a byte-order mark.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?.take(MAX_FILE_SIZE);
    let mut content = Vec::new();
    file.read_to_end(&mut content)?;
    let unmarked = content.strip_prefix("\u{feff}".as_bytes());
    Ok(unmarked.unwrap_or(&content).to_vec())
}
