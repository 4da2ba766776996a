//! `camod healthcheck`: asks a running camod whether it is well, with no need for curl.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::header::HOST;
use http::{Request, StatusCode};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::output::CliResult;
use crate::config::{self, flags::Flags};
use crate::net::tls_provider;
use crate::server::{ListenSettings, socket_address};
use crate::upstream::root_cause;
use crate::util::block_on;

const TIMEOUT: Duration = Duration::from_secs(3);

/// The listener that is asked.
enum Listener {
    Http(SocketAddr),
    Https(SocketAddr),
    Unix(PathBuf),
}

pub(super) fn run(flags: &Flags) -> CliResult {
    let listener = choose(&config::listen(flags))?;
    let url = match listener {
        Listener::Http(address) => format!("http://{address}/healthcheck"),
        Listener::Https(address) => format!("https://{address}/healthcheck"),
        Listener::Unix(_) => "http://camod/healthcheck".into(),
    };
    match block_on(async { timeout(TIMEOUT, ask(listener)).await })? {
        Ok(Ok(StatusCode::OK)) => Ok(()),
        Ok(Ok(status)) => Err(format!("{url} answered {status}").into()),
        Ok(Err(error)) => Err(format!("no answer from {url}: {}", root_cause(&*error)).into()),
        Err(_) => Err(format!("no answer from {url}: operation timed out").into()),
    }
}

/// A listener that a flag names comes before the default one.
fn choose(listen: &ListenSettings) -> CliResult<Listener> {
    let has_other = listen.unix.is_some() || listen.https.is_some();
    if let Some(http) = &listen.http
        && !(listen.http_is_default && has_other)
    {
        Ok(Listener::Http(http.for_dialling()?))
    } else if let Some(path) = &listen.unix {
        Ok(Listener::Unix(socket_address(path)))
    } else if let Some(https) = &listen.https {
        Ok(Listener::Https(https.for_dialling()?))
    } else {
        Err("nothing to ask: pass --listen, --ssl-listen or --socket-listen".into())
    }
}

async fn ask(listener: Listener) -> CliResult<StatusCode> {
    match listener {
        Listener::Http(address) => get_status(TcpStream::connect(address).await?).await,
        Listener::Unix(path) => get_status(UnixStream::connect(path).await?).await,
        Listener::Https(address) => {
            let config = ClientConfig::builder_with_provider(tls_provider())
                .with_safe_default_protocol_versions()?
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(AnyCertificate))
                .with_no_client_auth();
            let connector = TlsConnector::from(Arc::new(config));
            let stream = TcpStream::connect(address).await?;
            get_status(connector.connect(address.ip().into(), stream).await?).await
        }
    }
}

async fn get_status<S>(stream: S) -> CliResult<StatusCode>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = Request::get("/healthcheck")
        .header(HOST, "camod")
        .body(String::new())?;
    Ok(sender.send_request(request).await?.status())
}

/// Verifies nothing: the certificate is for the public name, and no secret is sent.
#[derive(Debug)]
struct AnyCertificate;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        tls_provider()
            .signature_verification_algorithms
            .supported_schemes()
    }
}
