//! TLS toward origins and egress proxies: whom to trust, and which sessions to resume.

pub(crate) mod certificate;
mod issuers;
pub(crate) mod records;
mod roots;
mod sessions;
mod signatures;
mod stream;
mod verifier;

use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{CertificateError, ClientConfig, ClientConnection, HandshakeKind};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tracing::trace;
use url::Host;

use super::failure;
use super::metrics::UpstreamMetrics;
use crate::memory::Memory;
use crate::net;
use crate::refusal::{Refusal, TlsFailure};
use crate::util::BoxError;
use issuers::Issuers;
use records::RecordStream;
pub(super) use roots::load_roots;
pub(super) use sessions::SessionKey;
use sessions::{ConnectionSessions, SessionCache};
use stream::LeanTlsStream;
use verifier::Verifier;
pub(super) use verifier::{MAX_FETCHED_ISSUERS, MissingIssuer, unfetched_issuer};

/// The client's side of TLS.
pub(super) struct TlsClient {
    config: ClientConfig,
    verifier: Arc<Verifier>,
    sessions: Arc<Mutex<SessionCache>>,
    metrics: UpstreamMetrics,
}

/// A stream under TLS, and whether its session was resumed.
type Secured<S> = (Box<LeanTlsStream<RecordStream<S>>>, bool);

/// Why no connection could be had.
pub(super) enum ConnectError {
    Failed(Refusal),
    MissingIssuer(MissingIssuer),
}

impl From<Refusal> for ConnectError {
    fn from(refusal: Refusal) -> Self {
        Self::Failed(refusal)
    }
}

impl TlsClient {
    pub(super) fn new(
        roots: Vec<CertificateDer<'static>>,
        memory: &Memory,
        metrics: UpstreamMetrics,
    ) -> Result<Self, rustls::Error> {
        let (config, verifier) = configure(roots)?;
        Ok(Self {
            config,
            verifier,
            sessions: SessionCache::new(memory),
            metrics,
        })
    }

    pub(super) fn issuers(&self) -> &Issuers {
        &self.verifier.issuers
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
        let handshake =
            Box::pin(TlsConnector::from(Arc::new(config)).connect(name.clone(), stream));
        (sessions.has_offered(), async {
            let stream = handshake
                .await
                .map_err(|error| match failure::find(&error) {
                    Some(rustls::Error::InvalidCertificate(CertificateError::Other(other)))
                        if let Some(missing) = other.0.downcast_ref::<MissingIssuer>() =>
                    {
                        ConnectError::MissingIssuer(missing.clone())
                    }
                    _ => failure::of_handshake(&error).into(),
                })?;
            let (_, tls) = stream.get_ref();
            trace!(
                step = "tls",
                "{}; the certificate is valid",
                parameters(tls).unwrap_or_default()
            );
            let is_resumed = tls.handshake_kind() == Some(HandshakeKind::Resumed);
            match is_resumed {
                true => self.metrics.resumed_handshakes.inc(),
                false => self.metrics.full_handshakes.inc(),
            }
            Ok((Box::new(LeanTlsStream(stream)), is_resumed))
        })
    }

    /// Forgets the sessions of a server that has failed to resume one.
    pub(super) fn forget(&self, server: &SessionKey) {
        self.sessions.lock().remove(server);
    }
}

/// The version and the cipher suite, as in `TLS 1.3, TLS13_AES_256_GCM_SHA384`.
fn parameters(tls: &ClientConnection) -> Option<String> {
    let version = tls.protocol_version()?.as_str()?;
    let suite = tls.negotiated_cipher_suite()?.suite().as_str()?;
    Some(format!(
        "{}, {suite}",
        version.replace('v', " ").replace('_', ".")
    ))
}

/// A host as rustls takes it.
pub(super) fn server_name(host: &Host) -> Result<ServerName<'static>, Refusal> {
    match host {
        Host::Ipv4(address) => Ok((*address).into()),
        Host::Ipv6(address) => Ok((*address).into()),
        Host::Domain(name) => name.clone().try_into().map_err(|_| {
            Refusal::Tls(TlsFailure::Unsupported(
                "a label of the host's name starts or ends with a hyphen",
            ))
        }),
    }
}

/// The settings for a client of the operator's own, which trusts whom fetches trust.
pub(crate) fn plain_config() -> Result<ClientConfig, BoxError> {
    Ok(configure(load_roots()?)?.0)
}

fn configure(
    roots: Vec<CertificateDer<'static>>,
) -> Result<(ClientConfig, Arc<Verifier>), rustls::Error> {
    let provider = net::tls::provider();
    let verifier = Arc::new(Verifier::new(
        roots,
        provider.signature_verification_algorithms,
    ));
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::clone(&verifier) as _)
        .with_no_client_auth();
    // On a shared HTTP/2 connection, one stalled client could stall the others.
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    // Early data can be replayed.
    config.enable_early_data = false;
    Ok((config, verifier))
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
