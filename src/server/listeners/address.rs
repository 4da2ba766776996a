//! Addresses to listen on, read and bound as Go does: a host and a port, or the path of a Unix socket.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, io};

use socket2::{Domain, SockAddr, Socket, Type};

use crate::files::check_can_create;
use crate::upstream::{NameKind, look_up};
use crate::util::block_on;

/// The length of a listener's queue. The kernel lowers it to its own limit.
const BACKLOG: i32 = 65535;

/// A host and a port to listen on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ListenAddress {
    /// Empty for every interface.
    host: String,
    port: u16,
}

/// The error for text that is no [`ListenAddress`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("expected a host and a port, such as 127.0.0.1:8080, [::1]:8080 or :8080")]
pub(crate) struct BadAddress;

impl ListenAddress {
    pub(super) fn bind_tcp(&self) -> io::Result<TcpListener> {
        let socket = self.bind(Type::STREAM)?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    }

    pub(super) fn bind_udp(&self) -> io::Result<UdpSocket> {
        Ok(self.bind(Type::DGRAM)?.into())
    }

    /// Fails where binding would, unless the port is only taken, as it is before a restart. Gives the address.
    pub(super) fn check(&self) -> io::Result<SocketAddr> {
        match self.bind(Type::STREAM) {
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => Err(error),
            _ => self.resolve(),
        }
    }

    /// Where this machine reaches a listener that has this address.
    pub(crate) fn for_dialling(&self) -> io::Result<SocketAddr> {
        let address = self.resolve()?;
        if address.ip().is_unspecified() {
            return Ok((Ipv4Addr::LOCALHOST, address.port()).into());
        }
        Ok(address)
    }

    /// Fails if a socket from systemd, which takes this address's place, is open where this is not.
    pub(super) fn check_covers(&self, inherited: SocketAddr) -> io::Result<()> {
        let wanted = self.resolve()?.ip();
        let open = inherited.ip().to_canonical();
        if wanted.is_unspecified() || open.is_loopback() || open == wanted {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "systemd has passed a socket for {inherited}; set ListenStream in the socket's unit instead"
        )))
    }

    fn bind(&self, kind: Type) -> io::Result<Socket> {
        let mut address = self.resolve()?;
        // Any wildcard, 0.0.0.0 too, stands for both families where the machine has IPv6.
        let socket = if address.ip().is_unspecified()
            && let Ok(socket) = dual_stack_socket(kind)
        {
            address.set_ip(Ipv6Addr::UNSPECIFIED.into());
            socket
        } else {
            Socket::new(Domain::for_address(address), kind, None)?
        };
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.bind(&address.into())?;
        Ok(socket)
    }

    /// The address to bind. Of a name's addresses, the first that is IPv4 is preferred.
    fn resolve(&self) -> io::Result<SocketAddr> {
        if self.host.is_empty() {
            return Ok((Ipv4Addr::UNSPECIFIED, self.port).into());
        }
        let is_name = !self.host.contains(':') && self.host.parse::<Ipv4Addr>().is_err();
        // A dynamic build asks the C library, which also knows the names that only NSS does.
        let found: Vec<SocketAddr> = if cfg!(target_feature = "crt-static") && is_name {
            let answer = block_on(look_up(&self.host, NameKind::Configured))?;
            let addresses = answer.map_err(io::Error::other)?.addresses;
            addresses.iter().map(|&ip| (ip, self.port).into()).collect()
        } else {
            (self.host.as_str(), self.port).to_socket_addrs()?.collect()
        };
        let preferred = found.into_iter().min_by_key(SocketAddr::is_ipv6);
        preferred.ok_or_else(|| io::Error::other("the name has no address"))
    }
}

fn dual_stack_socket(kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV6, kind, None)?;
    socket.set_only_v6(false)?;
    Ok(socket)
}

impl From<SocketAddr> for ListenAddress {
    fn from(address: SocketAddr) -> Self {
        Self {
            host: address.ip().to_string(),
            port: address.port(),
        }
    }
}

impl FromStr for ListenAddress {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let (host, port) = text.rsplit_once(':').ok_or(BadAddress)?;
        let host = match host.strip_prefix('[') {
            Some(bracketed) => bracketed.strip_suffix(']').ok_or(BadAddress)?,
            None if host.contains([':', '/', ' ']) => return Err(BadAddress),
            None => host,
        };
        let port = match port {
            "http" => 80,
            "https" => 443,
            number => number.parse().map_err(|_| BadAddress)?,
        };
        Ok(Self {
            host: host.to_owned(),
            port,
        })
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

/// The file of a Unix socket that we bound. It is removed on drop, unless another file has replaced
/// it.
pub(crate) struct SocketFile {
    path: PathBuf,
    made: Metadata,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if let Ok(now) = fs::symlink_metadata(&self.path)
            && now.dev() == self.made.dev()
            && now.ino() == self.made.ino()
        {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// The address for a socket's path. As in Go, a leading `@` means Linux's abstract namespace.
pub(crate) fn socket_address(path: &Path) -> PathBuf {
    match path.as_os_str().as_bytes().strip_prefix(b"@") {
        Some(name) => OsStr::from_bytes(&[b"\0", name].concat()).into(),
        None => path.to_owned(),
    }
}

/// Listens on a Unix socket, without ever removing what belongs to someone else.
pub(super) fn bind_unix(path: &Path) -> io::Result<super::Socket> {
    let path = socket_address(path);
    let address = SockAddr::unix(&path)?;
    if let Ok(existing) = fs::symlink_metadata(&path) {
        ensure_stale(&existing, &address)?;
        fs::remove_file(&path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address)?;
    let made = fs::symlink_metadata(&path).ok();
    let file = made.map(|made| SocketFile { path, made });
    socket.listen(BACKLOG)?;
    Ok(super::Socket::Unix(socket.into(), file))
}

/// Fails where [`bind_unix`] would, unless a process listens there, as it does before a restart.
pub(super) fn check_unix(path: &Path) -> io::Result<()> {
    let address = SockAddr::unix(socket_address(path))?;
    if address.as_pathname().is_none() {
        return Ok(());
    }
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure_socket(&existing)?;
    }
    check_can_create(path)
}

fn ensure_socket(existing: &Metadata) -> io::Result<()> {
    if !existing.file_type().is_socket() {
        return Err(io::Error::other(
            "a file that is not a socket is in the way",
        ));
    }
    Ok(())
}

fn ensure_stale(existing: &Metadata, address: &SockAddr) -> io::Result<()> {
    ensure_socket(existing)?;
    let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // A live socket with a full queue would keep a blocking call waiting.
    probe.set_nonblocking(true)?;
    match probe.connect(address) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(error),
        _ => Err(io::Error::other("another process is listening there")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_addresses_as_go_does() {
        for (text, resolved) in [
            (":8080", "0.0.0.0:8080"),
            (":https", "0.0.0.0:443"),
            ("[::1]:1", "[::1]:1"),
            ("127.0.0.1:0", "127.0.0.1:0"),
        ] {
            assert_eq!(
                text.parse::<ListenAddress>()
                    .unwrap()
                    .resolve()
                    .unwrap()
                    .to_string(),
                resolved
            );
        }
        for text in [
            "8080",
            "a.test",
            "::1:80",
            "[::1:80",
            ":65536",
            "http://a.test:80",
        ] {
            assert_eq!(text.parse::<ListenAddress>(), Err(BadAddress), "{text}");
        }
    }
}
