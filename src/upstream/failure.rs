//! From the errors of sockets, rustls and hyper to the cause that the operator is told.

use std::error::Error;
use std::{io, iter};

use rustls::{AlertDescription, CertificateError, PeerIncompatible, PeerMisbehaved};

use crate::net::is_out_of_descriptors;
use crate::refusal::{Refusal, TlsFailure};

/// The cause for a handshake that the origin turned down. Its alert does not say what it lacked.
const NO_CIPHER: &str = "no cipher in common; the origin may have only CBC ciphers, RSA key exchange or the curve P-521";
/// The cause for an origin that speaks only TLS 1.1 or older.
const NO_VERSION: &str = "no version in common; the origin has neither TLS 1.2 nor 1.3";
/// The cause for an origin that gives up after the handshake, because we refused a second one.
const RENEGOTIATION: &str = "the origin insists on renegotiation, which is not supported";

/// Why no connection could be had.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct ConnectError {
    pub(super) cause: Refusal,
    /// Where a certificate may be that completes the server's chain. A verifier cannot wait for a
    /// download, so the handshake fails, and is made again after it.
    pub(super) issuer_urls: Vec<String>,
}

impl From<Refusal> for ConnectError {
    fn from(cause: Refusal) -> Self {
        let issuer_urls = Vec::new();
        Self { cause, issuer_urls }
    }
}

/// The cause of an error in making a TCP connection.
pub(super) fn of_connect(error: &io::Error) -> Refusal {
    match error.kind() {
        _ if is_out_of_descriptors(error) => Refusal::OutOfDescriptors,
        io::ErrorKind::TimedOut => Refusal::Timeout,
        kind => Refusal::Connect(kind, error.to_string()),
    }
}

/// The cause of an error in a TLS handshake.
pub(super) fn of_handshake(error: &io::Error) -> ConnectError {
    use AlertDescription::{HandshakeFailure, InsufficientSecurity, ProtocolVersion};
    use PeerIncompatible::{ServerDoesNotSupportTls12Or13, ServerTlsVersionIsDisabledByOurConfig};
    use rustls::Error::{AlertReceived, InvalidCertificate};
    let failure = match find::<rustls::Error>(error) {
        Some(InvalidCertificate(why)) => return of_certificate(why),
        Some(AlertReceived(HandshakeFailure | InsufficientSecurity)) => {
            TlsFailure::Unsupported(NO_CIPHER)
        }
        Some(
            AlertReceived(ProtocolVersion)
            | rustls::Error::PeerIncompatible(
                ServerDoesNotSupportTls12Or13 | ServerTlsVersionIsDisabledByOurConfig,
            ),
        ) => TlsFailure::Unsupported(NO_VERSION),
        Some(other) => TlsFailure::Other(other.to_string()),
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            TlsFailure::Other("the peer hung up during the handshake".into())
        }
        None => return of_connect(error).into(),
    };
    Refusal::Tls(failure).into()
}

/// The cause of an error in sending a request or in reading its response.
pub(super) fn of_exchange(error: &hyper::Error) -> Refusal {
    use AlertDescription::{HandshakeFailure, NoRenegotiation};
    use rustls::Error::AlertReceived;
    match find::<rustls::Error>(error) {
        Some(
            AlertReceived(HandshakeFailure | NoRenegotiation)
            | rustls::Error::PeerMisbehaved(PeerMisbehaved::TooManyRenegotiationRequests),
        ) => Refusal::Tls(TlsFailure::Unsupported(RENEGOTIATION)),
        Some(other) => Refusal::Tls(TlsFailure::Other(other.to_string())),
        None if has_kind(error, io::ErrorKind::TimedOut) => Refusal::Timeout,
        None => Refusal::Protocol(root_cause(error)),
    }
}

/// What is wrong with a certificate. rustls's own text is not used, since it lists the names and
/// addresses in it.
pub(super) fn of_certificate(error: &CertificateError) -> ConnectError {
    use CertificateError::{
        BadSignature, Expired, ExpiredContext, NotValidForName, NotValidForNameContext,
        NotValidYet, NotValidYetContext, Other, UnknownIssuer,
    };
    let text = match error {
        // Our verifier's own verdict.
        Other(other) if let Some(verdict) = other.0.downcast_ref::<ConnectError>() => {
            return verdict.clone();
        }
        Expired | ExpiredContext { .. } => "it has expired",
        NotValidYet | NotValidYetContext { .. } => "its time has not come",
        NotValidForName | NotValidForNameContext { .. } => "it is for another name",
        UnknownIssuer | BadSignature => return untrusted().into(),
        _ => "it is malformed or not meant for a server",
    };
    Refusal::Certificate(text).into()
}

pub(crate) fn untrusted() -> Refusal {
    Refusal::Certificate("no trusted authority signed it")
}

pub(super) fn unfetched_issuer() -> Refusal {
    Refusal::Certificate("no trusted authority signed it, and its issuer could not be fetched")
}

/// Whether a connection was closed on us, or has died, before a response came.
pub(super) fn is_lost(error: &hyper::Error) -> bool {
    error.is_incomplete_message()
        || error.is_canceled()
        || is_bare_close(error)
        || has_kind(error, io::ErrorKind::ConnectionReset)
        || find::<io::Error>(error).is_some_and(|cause| cause.raw_os_error().is_some())
}

/// Whether a TLS peer closed its socket in good order, but without `close_notify`.
pub(super) fn is_bare_close(error: &hyper::Error) -> bool {
    has_kind(error, io::ErrorKind::UnexpectedEof)
}

/// The text of the innermost error.
pub(crate) fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

/// The first error of a type in a chain of causes.
fn find<'a, T: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

fn has_kind(error: &hyper::Error, kind: io::ErrorKind) -> bool {
    let mut of_the_socket = causes(error).filter_map(|cause| cause.downcast_ref::<io::Error>());
    of_the_socket.any(|cause| cause.kind() == kind)
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&error| {
        match error.downcast_ref::<io::Error>() {
            // `source` would skip the error that an `io::Error` wraps.
            Some(wrapper) => wrapper.get_ref().map(|inner| inner as _),
            None => error.source(),
        }
    })
}
