//! The sockets that the server listens on, and the certificate that it presents there.

mod address;
mod certificate;
mod sockets;
mod unix;

pub(crate) use address::ListenAddress;
pub(crate) use certificate::ServerCertificate;
pub(crate) use sockets::ListenSettings;
pub(super) use sockets::{Listeners, Role, Socket, inherited};
pub(crate) use unix::socket_address;
