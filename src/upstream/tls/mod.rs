//! TLS toward origins and egress proxies: the handshake, and whom to trust.

pub(crate) mod certificate;
pub(crate) mod records;
mod sessions;
mod verifier;

use std::env;
use std::fmt::Display;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore};
use rustls_native_certs::{CertificateResult, ErrorKind, load_certs_from_paths, load_native_certs};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tracing::{trace, warn};
use url::Host;

use super::failure::{ConnectError, of_handshake};
use crate::memory::Memory;
use crate::net;
use crate::refusal::{Refusal, TlsFailure};
use crate::util::BoxError;
use records::{LeanTlsStream, RecordStream};
pub(super) use sessions::SessionKey;
use sessions::{ConnectionSessions, SessionCache};
pub(super) use verifier::MAX_FETCHED_ISSUERS;
use verifier::Verifier;

/// The client's side of TLS.
pub(super) struct TlsClient {
    config: ClientConfig,
    pub(super) verifier: Arc<Verifier>,
    sessions: Arc<SessionCache>,
}

/// A stream under TLS, and whether its session was resumed.
type Secured<S> = (Box<LeanTlsStream<RecordStream<S>>>, bool);

impl TlsClient {
    pub(super) fn new(
        roots: Vec<CertificateDer<'static>>,
        memory: &Memory,
    ) -> Result<Self, rustls::Error> {
        let provider = net::tls_provider();
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Arc::new(Verifier::new(roots, algorithms));
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::clone(&verifier) as _)
            .with_no_client_auth();
        // On a shared HTTP/2 connection, one stalled client could stall the others.
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        // Early data can be replayed.
        config.enable_early_data = false;
        Ok(Self {
            config,
            verifier,
            sessions: SessionCache::new(memory),
        })
    }

    /// Begins a handshake, and tells whether it offers a session. It ends with the stream, and with
    /// whether the session was resumed.
    pub(super) fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        (name, port): &SessionKey,
        stream: S,
        may_resume: bool,
    ) -> (bool, impl Future<Output = Result<Secured<S>, ConnectError>>) {
        let sessions = Arc::new(ConnectionSessions::new(&self.sessions, *port, may_resume));
        let stream = RecordStream::new(stream, Arc::clone(&sessions.received));
        let mut config = self.config.clone();
        config.resumption = Resumption::store(Arc::clone(&sessions) as _);
        let connector = TlsConnector::from(Arc::new(config));
        let handshake = Box::pin(connector.connect(name.clone(), stream));
        let secured = async {
            let stream = handshake.await.map_err(|error| of_handshake(&error))?;
            let (_, tls) = stream.get_ref();
            trace!(
                step = "tls",
                "{}; the certificate is valid",
                parameters(tls).unwrap_or_default()
            );
            let is_resumed = tls.handshake_kind() == Some(HandshakeKind::Resumed);
            Ok((Box::new(LeanTlsStream(stream)), is_resumed))
        };
        (sessions.has_offered(), secured)
    }

    /// Forgets the sessions of a server that has failed to resume one.
    pub(super) fn forget(&self, server: &SessionKey) {
        self.sessions.forget(server);
    }
}

/// The version and the cipher suite, as in `TLS 1.3, TLS13_AES_256_GCM_SHA384`.
fn parameters(tls: &ClientConnection) -> Option<String> {
    let version = tls.protocol_version()?.as_str()?;
    let suite = tls.negotiated_cipher_suite()?.suite().as_str()?;
    let version = version.replace('v', " ").replace('_', ".");
    Some(format!("{version}, {suite}"))
}

/// A host as rustls takes it.
pub(super) fn server_name(host: &Host) -> Result<ServerName<'static>, Refusal> {
    match host {
        Host::Ipv4(address) => Ok((*address).into()),
        Host::Ipv6(address) => Ok((*address).into()),
        Host::Domain(name) => {
            let cause = "a label of the host's name starts or ends with a hyphen";
            ServerName::try_from(name.clone()).or(Err(Refusal::Tls(TlsFailure::Unsupported(cause))))
        }
    }
}

/// The certificate authorities that `SSL_CERT_FILE` and `SSL_CERT_DIR` name, or else the system's.
pub(super) fn load_roots() -> Result<Vec<CertificateDer<'static>>, BoxError> {
    let file = env::var_os("SSL_CERT_FILE");
    let folders = env::var_os("SSL_CERT_DIR").unwrap_or_default();
    let mut found = load_native_certs();
    match file {
        Some(file) if !file.is_empty() => check_file_of_roots(file.as_ref(), &found)?,
        // An empty variable counts as unset, but the crate has taken it for the name of the only file.
        Some(_) if folders.is_empty() => {
            let system = openssl_probe::probe();
            found = load_certs_from_paths(system.cert_file.as_deref(), None);
            for folder in &system.cert_dir {
                found
                    .certs
                    .extend(load_certs_from_paths(None, Some(folder)).certs);
            }
        }
        _ => {}
    }
    for folder in env::split_paths(&folders) {
        if let Some(error) = error_at(&folder, &found)
            && !folder.as_os_str().is_empty()
        {
            let message = format!("cannot use SSL_CERT_DIR={}: {error}", folder.display());
            if found.certs.is_empty() {
                return Err(message.into());
            }
            // One list of folders often serves several systems, each of which has only some.
            warn!("{message}");
        }
    }
    let is_usable = |root: &CertificateDer| RootCertStore::empty().add(root.clone()).is_ok();
    if !found.certs.iter().any(is_usable) {
        return Err("there are no CA certificates to verify https origins with; install ca-certificates, or set SSL_CERT_FILE".into());
    }
    Ok(found.certs)
}

/// Fails if `SSL_CERT_FILE` has given no certificate, which the crate passes over.
fn check_file_of_roots(file: &Path, found: &CertificateResult) -> Result<(), String> {
    let bad_file =
        |cause: &dyn Display| format!("cannot use SSL_CERT_FILE={}: {cause}", file.display());
    if let Some(error) = error_at(file, found) {
        return Err(bad_file(error));
    }
    // A pipe cannot be read again.
    if file
        .metadata()
        .is_ok_and(|about| about.file_type().is_fifo())
    {
        return Ok(());
    }
    let again = load_certs_from_paths(Some(file), None);
    match again.errors.first() {
        _ if !again.certs.is_empty() => Ok(()),
        Some(error) => Err(bad_file(error)),
        None => Err(bad_file(&"it holds no PEM certificate")),
    }
}

fn error_at<'a>(
    named: &Path,
    found: &'a CertificateResult,
) -> Option<&'a rustls_native_certs::Error> {
    let mut errors = found.errors.iter();
    errors.find(|error| matches!(&error.kind, ErrorKind::Io { path, .. } if path == named))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_rustls_refuses_gets_a_cause_that_says_why() {
        let name = |host| server_name(&Host::parse(host).unwrap());
        assert!(name("a_b.test").is_ok() && name("[2001:db8::1]").is_ok());
        assert!(name("a-.test").unwrap_err().to_string().contains("hyphen"));
    }
}
