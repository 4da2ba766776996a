//! Addresses to listen on, read and bound as Go does.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::str::FromStr;
use std::{fmt, io};

use socket2::{Domain, Socket, Type};

use crate::upstream::{NameKind, look_up};
use crate::util::runtime::block_on;

/// The length of a listener's queue. The kernel lowers it to its own limit.
pub(crate) const BACKLOG: i32 = 65535;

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
    pub(crate) fn bind_tcp(&self) -> io::Result<TcpListener> {
        let socket = self.bind(Type::STREAM)?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    }

    pub(crate) fn bind_udp(&self) -> io::Result<UdpSocket> {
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
        Ok(if address.ip().is_unspecified() {
            (Ipv4Addr::LOCALHOST, address.port()).into()
        } else {
            address
        })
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
        let dual_stack = address
            .ip()
            .is_unspecified()
            .then(|| dual_stack_socket(kind).ok())
            .flatten();
        let socket = match dual_stack {
            Some(socket) => {
                address.set_ip(Ipv6Addr::UNSPECIFIED.into());
                socket
            }
            None => Socket::new(Domain::for_address(address), kind, None)?,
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
        let found = if cfg!(target_feature = "crt-static") && is_name {
            let found = block_on(look_up(&self.host, NameKind::Configured))?;
            let found = found.map_err(io::Error::other)?.addresses;
            Vec::from_iter(found.iter().map(|&address| (address, self.port).into()))
        } else {
            Vec::from_iter((self.host.as_str(), self.port).to_socket_addrs()?)
        };
        found
            .into_iter()
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or_else(|| io::Error::other("the name has no address"))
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
        match &self.host {
            host if host.contains(':') => write!(f, "[{host}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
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
