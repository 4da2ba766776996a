//! The certificates of an origin that leaves out its intermediate.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::thread;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CustomExtension, DnType, IsCa, KeyPair,
};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;

use super::Outcome;

/// A server's configuration for these names, and its root as PEM.
pub fn incomplete_chain(names: &[&str]) -> Outcome<(Arc<ServerConfig>, String)> {
    let authority = |name: &str| {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
    };
    let root = CertifiedIssuer::self_signed(authority("root"), KeyPair::generate()?)?;
    let issuer = CertifiedIssuer::signed_by(authority("issuer"), KeyPair::generate()?, &root)?;

    let mut params =
        CertificateParams::new(names.iter().map(|&name| name.into()).collect::<Vec<_>>())?;
    let der = |tag: u8, content: &[u8]| [&[tag, content.len() as u8], content].concat();
    let url = publish(issuer.der().to_vec())?;
    let ca_issuers = [
        der(0x06, &[0x2b, 6, 1, 5, 5, 7, 48, 2]),
        der(0x86, url.as_bytes()),
    ]
    .concat();
    params.custom_extensions = vec![CustomExtension::from_oid_content(
        &[1, 3, 6, 1, 5, 5, 7, 1, 1],
        der(0x30, &der(0x30, &ca_issuers)),
    )];
    let key = KeyPair::generate()?;
    let chain = vec![params.signed_by(&key, &issuer)?.der().clone()];
    let server =
        ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    Ok((server.into(), root.pem()))
}

fn publish(file: Vec<u8>) -> Outcome<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let url = format!("http://{}/", listener.local_addr()?);
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .find(String::is_empty);
            let _ = stream.write_all(&[b"HTTP/1.0 200 OK\r\n\r\n", &file[..]].concat());
        }
    });
    Ok(url)
}
