//! Finds the cause in reqwest's chain of errors.

use std::error::Error;
use std::{io, iter};

use rustls::CertificateError;

use crate::refusal::Refusal;

pub(super) fn classify(error: reqwest::Error) -> Refusal {
    // The URL would come out wherever the cause is shown.
    let error = error.without_url();
    if let Some(known) = causes(&error).find_map(recognise) {
        return known;
    }
    let detail = root_cause(&error);
    if error.is_timeout() {
        Refusal::Timeout
    } else if error.is_connect() {
        let system = causes(&error)
            .filter_map(|cause| cause.downcast_ref::<io::Error>())
            .last();
        match system.map_or(io::ErrorKind::Other, io::Error::kind) {
            // Nothing but a handshake reads while connecting.
            io::ErrorKind::UnexpectedEof => {
                Refusal::Tls("the peer hung up during the handshake".into())
            }
            kind => Refusal::Connect(kind, detail),
        }
    } else {
        Refusal::Protocol(detail)
    }
}

pub(crate) fn root_cause(error: &reqwest::Error) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

fn recognise(cause: &(dyn Error + 'static)) -> Option<Refusal> {
    if let Some(libc::ENFILE | libc::EMFILE) =
        cause.downcast_ref().and_then(io::Error::raw_os_error)
    {
        return Some(Refusal::OutOfDescriptors);
    }
    match cause.downcast_ref::<rustls::Error>() {
        Some(rustls::Error::InvalidCertificate(why)) => {
            Some(Refusal::Certificate(certificate_problem(why)))
        }
        Some(other) => Some(Refusal::Tls(other.to_string())),
        // The resolver's own verdict.
        None => cause.downcast_ref::<Refusal>().cloned(),
    }
}

/// What is wrong with a certificate. rustls's own text is not used, since it lists the names and
/// addresses in it.
fn certificate_problem(error: &CertificateError) -> &'static str {
    use CertificateError::*;
    match error {
        Expired | ExpiredContext { .. } => "it has expired",
        NotValidYet | NotValidYetContext { .. } => "its time has not come",
        NotValidForName | NotValidForNameContext { .. } => "it is for another name",
        UnknownIssuer | BadSignature => "no trusted authority signed it",
        _ => "it is malformed or not meant for a server",
    }
}

/// Whether a connection was closed on us before a response came.
pub(super) fn is_hang_up(error: &reqwest::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    !error.is_connect()
        && causes(error).any(|cause| match cause.downcast_ref::<io::Error>() {
            Some(system) => matches!(system.kind(), BrokenPipe | ConnectionReset | UnexpectedEof),
            None => cause
                .downcast_ref()
                .is_some_and(hyper::Error::is_incomplete_message),
        })
}

/// Whether a TLS peer closed its socket in good order, but without `close_notify`.
pub(super) fn is_bare_close(error: &reqwest::Error) -> bool {
    let mut of_the_socket = causes(error).filter_map(|cause| cause.downcast_ref::<io::Error>());
    of_the_socket.any(|cause| cause.kind() == io::ErrorKind::UnexpectedEof)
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
