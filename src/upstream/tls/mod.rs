//! TLS toward origins and egress proxies: whom to trust, and which sessions to resume.

mod certificate;
mod issuers;
mod roots;
mod sessions;
mod stream;
mod verifier;

use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::{Resumption, UnbufferedClientConnection};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{CertificateError, ClientConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tracing::trace;
use url::Host;

use super::failure;
use super::metrics::UpstreamMetrics;
use crate::net;
use crate::refusal::{Refusal, TlsFailure};
use crate::util::BoxError;
use issuers::Issuers;
pub(super) use roots::load_roots;
use sessions::{ConnectionSessions, SessionCache};
pub(super) use stream::TlsStream;
pub(super) use verifier::{MAX_FETCHED_ISSUERS, unfetched_issuer};
use verifier::{MissingIssuer, Verifier};

/// The client's side of TLS.
pub(super) struct TlsClient {
    config: ClientConfig,
    verifier: Arc<Verifier>,
    sessions: Arc<Mutex<SessionCache>>,
    metrics: UpstreamMetrics,
}

/// Why no connection could be had.
pub(super) enum ConnectError {
    Failed(Refusal),
    /// The origin's chain is incomplete. The certificate at this URL may complete it.
    MissingIssuer(String),
}

impl From<Refusal> for ConnectError {
    fn from(refusal: Refusal) -> Self {
        Self::Failed(refusal)
    }
}

impl TlsClient {
    pub(super) fn new(
        roots: Vec<CertificateDer<'static>>,
        metrics: UpstreamMetrics,
    ) -> Result<Self, rustls::Error> {
        let (config, verifier) = configure(roots)?;
        Ok(Self {
            config,
            verifier,
            sessions: Arc::new(SessionCache::new().into()),
            metrics,
        })
    }

    pub(super) fn issuers(&self) -> &Issuers {
        &self.verifier.issuers
    }

    pub(super) async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        (name, port): (ServerName<'static>, u16),
        stream: S,
    ) -> Result<Box<TlsStream<S>>, ConnectError> {
        let (mut config, received) = (self.config.clone(), Arc::default());
        config.resumption = Resumption::store(Arc::new(ConnectionSessions {
            cache: Arc::clone(&self.sessions),
            port,
            received: Arc::clone(&received),
            inherited: 0.into(),
        }));
        let tls = UnbufferedClientConnection::new(Arc::new(config), name)
            .map_err(|error| Refusal::Tls(TlsFailure::Other(error.to_string())))?;
        let stream = TlsStream::connect(tls, stream, received).await;
        let stream = stream.map_err(|error| match failure::find(&error) {
            Some(rustls::Error::InvalidCertificate(CertificateError::Other(other)))
                if let Some(MissingIssuer(url)) = other.0.downcast_ref() =>
            {
                ConnectError::MissingIssuer(url.clone())
            }
            _ => failure::of_handshake(&error).into(),
        })?;
        trace!(
            step = "tls",
            "{}; the certificate is valid",
            stream.parameters().unwrap_or_default()
        );
        match stream.is_resumed() {
            true => self.metrics.resumed_handshakes.inc(),
            false => self.metrics.full_handshakes.inc(),
        }
        Ok(stream)
    }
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
