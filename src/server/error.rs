//! Why the server cannot start.

use std::io;

/// An error that keeps the server from starting.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {address} ({flag}): {cause}")]
    Listen {
        flag: &'static str,
        address: String,
        cause: io::Error,
    },
    #[error("cannot use the socket that systemd passed as descriptor {0}: {1}")]
    Inherited(usize, io::Error),
    #[error("{0}")]
    Flags(&'static str),
    #[error("--quic needs a build with the cargo feature `quic`")]
    NoQuic,
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}
