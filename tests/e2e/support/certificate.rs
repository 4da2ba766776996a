//! A server's certificate, made afresh for each test.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;

use super::Scratch;

pub struct Certificate {
    /// The certificate as PEM.
    pub file: String,
    pub key_file: String,
    pub server: Arc<ServerConfig>,
    _scratch: Scratch,
}

impl Certificate {
    /// A self-signed one.
    pub fn new(host: &str) -> Self {
        let made = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
        Self::of(&made.cert, &made.signing_key)
    }

    pub fn of(certificate: &rcgen::Certificate, key_pair: &rcgen::KeyPair) -> Self {
        Self::of_chain(&[certificate], key_pair)
    }

    pub fn of_chain(chain: &[&rcgen::Certificate], key_pair: &rcgen::KeyPair) -> Self {
        let key = PrivatePkcs8KeyDer::from(key_pair.serialize_der());
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let server = ServerConfig::builder_with_provider(provider.into());
        let server = server
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        let server = server
            .with_single_cert(
                chain.iter().map(|link| link.der().clone()).collect(),
                key.into(),
            )
            .unwrap();
        let scratch = Scratch::new();
        Self {
            file: scratch.write(
                "cert.pem",
                chain.iter().map(|link| link.pem()).collect::<String>(),
            ),
            key_file: scratch.write("key.pem", key_pair.serialize_pem()),
            server: server.into(),
            _scratch: scratch,
        }
    }

    /// What makes a proxy serve with this certificate.
    pub fn flags(&self) -> [&str; 6] {
        [
            "--ssl-listen",
            "127.0.0.1:0",
            "--ssl-cert",
            &self.file,
            "--ssl-key",
            &self.key_file,
        ]
    }
}
