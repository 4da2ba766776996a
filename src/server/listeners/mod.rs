//! Which sockets to serve on: those inherited, and those that the flags ask for.

mod address;
mod certificate;

use std::fmt::Display;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::{env, io};

use http::HeaderValue;
use listenfd::ListenFd;
use tracing::warn;

use super::StartError;
pub(crate) use address::{ListenAddress, socket_address};
use address::{SocketFile, bind_unix, check_unix};
pub(crate) use certificate::ServerCertificate;

/// The lifetime of the `Alt-Svc` advertisement: thirty days, as in go-camo.
const ALT_SVC_SECONDS: u32 = 2_592_000;
/// The descriptor of the first socket that systemd passes.
const FIRST_DESCRIPTOR: usize = 3;

const QUIC_NEEDS_TLS: StartError =
    StartError::Flags("--quic needs --ssl-listen, such as --ssl-listen :8443");
const NO_LISTENER: StartError = StartError::Flags(
    "nothing to listen on: pass --listen, such as --listen :8080, or --ssl-listen or --socket-listen",
);

/// The addresses that the flags say to listen on.
pub(crate) struct ListenSettings {
    pub(crate) http: Option<ListenAddress>,
    /// Set if no flag gave `http`. Any inherited socket for clients then replaces it.
    pub(crate) http_is_default: bool,
    pub(crate) unix: Option<PathBuf>,
    pub(crate) https: Option<ListenAddress>,
    pub(crate) quic: bool,
    pub(crate) metrics: Option<ListenAddress>,
}

/// What a stream listener serves.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Http,
    Https,
    Metrics,
}

/// A listening stream socket.
pub(crate) enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener, Option<SocketFile>),
}

/// All sockets that the server listens on.
#[derive(Default)]
pub(crate) struct Listeners {
    pub(crate) streams: Vec<(Role, Socket)>,
    pub(crate) datagrams: Vec<UdpSocket>,
}

impl ListenSettings {
    /// Fails where a start with no inherited socket would, and listens nowhere.
    pub(crate) fn check(&self) -> Result<(), StartError> {
        let mut taken: Vec<SocketAddr> = Vec::new();
        for (_, flag, address) in self.tcp_addresses() {
            let wanted = address.check().map_err(failed(flag, address))?;
            if taken.iter().any(|&other| overlap(wanted, other)) {
                return Err(failed(flag, address)(io::ErrorKind::AddrInUse.into()));
            }
            taken.push(wanted);
        }
        if let Some(path) = &self.unix {
            check_unix(path).map_err(failed("--socket-listen", path.display()))?;
        }
        if self.quic && self.https.is_none() {
            return Err(QUIC_NEEDS_TLS);
        }
        if self.quic && !cfg!(feature = "quic") {
            return Err(StartError::NoQuic);
        }
        if self.http.is_none() && self.https.is_none() && self.unix.is_none() {
            return Err(NO_LISTENER);
        }
        Ok(())
    }

    fn tcp_addresses(&self) -> impl Iterator<Item = (Role, &'static str, &ListenAddress)> {
        let all = [
            (Role::Http, "--listen", &self.http),
            (Role::Https, "--ssl-listen", &self.https),
            (Role::Metrics, "--metrics-listen", &self.metrics),
        ];
        all.into_iter()
            .filter_map(|(role, flag, address)| Some((role, flag, address.as_ref()?)))
    }
}

impl Listeners {
    /// Binds what the flags ask for, where no inherited socket has that role.
    pub(crate) fn complete(mut self, listen: &ListenSettings) -> Result<Self, StartError> {
        for (role, flag, address) in listen.tcp_addresses() {
            if role == Role::Http && listen.http_is_default && self.serves_clients() {
                continue;
            }
            let inherited = self.tcp_addresses(role);
            if inherited.is_empty() {
                let listener = address.bind_tcp().map_err(failed(flag, address))?;
                self.streams.push((role, Socket::Tcp(listener)));
            }
            for socket in inherited {
                address
                    .check_covers(socket)
                    .map_err(failed(flag, address))?;
                warn!("{flag} {address} is ignored: systemd has passed a socket for {socket}");
            }
        }
        let is_unix = |stream: &_| matches!(stream, (Role::Http, Socket::Unix(..)));
        if let Some(path) = &listen.unix
            && !self.streams.iter().any(is_unix)
        {
            let socket = bind_unix(path).map_err(failed("--socket-listen", path.display()))?;
            self.streams.push((Role::Http, socket));
        }
        if listen.quic && self.datagrams.is_empty() {
            for beside in self.tcp_addresses(Role::Https) {
                let bound = ListenAddress::from(beside).bind_udp();
                self.datagrams
                    .push(bound.map_err(failed("--quic", beside))?);
            }
            if self.datagrams.is_empty() {
                return Err(QUIC_NEEDS_TLS);
            }
        }
        if !self.serves_clients() {
            return Err(NO_LISTENER);
        }
        Ok(self)
    }

    pub(crate) fn has(&self, wanted: Role) -> bool {
        self.streams.iter().any(|(role, _)| *role == wanted)
    }

    pub(crate) fn alt_svc(&self) -> Option<HeaderValue> {
        let port = self.datagrams.first()?.local_addr().ok()?.port();
        HeaderValue::try_from(format!("h3=\":{port}\"; ma={ALT_SVC_SECONDS}")).ok()
    }

    fn serves_clients(&self) -> bool {
        self.has(Role::Http) || self.has(Role::Https)
    }

    fn tcp_addresses(&self, wanted: Role) -> Vec<SocketAddr> {
        let address = |(role, socket): &(Role, Socket)| match socket {
            Socket::Tcp(listener) if *role == wanted => listener.local_addr().ok(),
            _ => None,
        };
        self.streams.iter().filter_map(address).collect()
    }
}

/// Whether two addresses cannot both be bound. Port 0 stands for any that is free.
fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let is_everywhere = a.ip().is_unspecified() || b.ip().is_unspecified();
    a.port() != 0 && a.port() == b.port() && (is_everywhere || a.ip() == b.ip())
}

fn failed(flag: &'static str, address: impl Display) -> impl FnOnce(io::Error) -> StartError {
    move |cause| StartError::Listen {
        flag,
        address: address.to_string(),
        cause,
    }
}

/// The sockets that systemd passed. A stream socket's role is its `FileDescriptorName`, and a UDP
/// socket is for HTTP/3.
pub(crate) fn inherited() -> Result<Listeners, StartError> {
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let mut names = names.split(':');
    let mut passed = ListenFd::from_env();
    let mut listeners = Listeners::default();
    for index in 0..passed.len() {
        let role = match names.next() {
            Some("https") => Role::Https,
            Some("metrics") => Role::Metrics,
            _ => Role::Http,
        };
        if let Ok(Some(listener)) = passed.take_tcp_listener(index) {
            listeners.streams.push((role, Socket::Tcp(listener)));
        } else if let Ok(Some(listener)) = passed.take_unix_listener(index) {
            listeners.streams.push((role, Socket::Unix(listener, None)));
        } else if let Ok(Some(socket)) = passed.take_udp_socket(index) {
            listeners.datagrams.push(socket);
        } else {
            let cause = io::Error::other("it is not a TCP, UDP or Unix stream socket");
            return Err(StartError::Inherited(FIRST_DESCRIPTOR + index, cause));
        }
    }
    Ok(listeners)
}
