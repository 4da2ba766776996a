//! What the kernel's routes say of an address. Connecting a UDP socket tells that, and sends nothing.
//!
//! A list of the interfaces would need netlink, which a hardened service may not use, and would go
//! stale when a floating address moves here.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::descriptors::{DescriptorBudget, is_out_of_descriptors};

pub(crate) fn has_route(address: IpAddr, descriptors: &DescriptorBudget) -> bool {
    let socket = open(address, descriptors);
    socket.is_ok_and(|socket| connect(&socket, address).is_ok())
}

/// Whether an address is one of this machine's. It fails only for lack of a descriptor.
pub(crate) fn is_own(address: IpAddr, descriptors: &DescriptorBudget) -> io::Result<bool> {
    match source_toward(address, descriptors) {
        Ok(source) => Ok(source.is_some_and(|source| source.ip() == address)),
        Err(error) if is_out_of_descriptors(&error) => Err(error),
        Err(_) => Ok(false),
    }
}

/// The address that a packet for `address` would be sent from.
fn source_toward(
    address: IpAddr,
    descriptors: &DescriptorBudget,
) -> io::Result<Option<SocketAddr>> {
    let socket = open(address, descriptors)?;
    // IPv6 sends from an own address to itself. IPv4 would pick the interface's first, so it is
    // told which. Binding alone proves nothing where `ip_nonlocal_bind` is on.
    if address.is_ipv4() {
        socket.bind(&SocketAddr::new(address, 0).into())?;
    }
    connect(&socket, address)?;
    Ok(socket.local_addr()?.as_socket())
}

fn open(address: IpAddr, descriptors: &DescriptorBudget) -> io::Result<Socket> {
    let domain = Domain::for_address(SocketAddr::new(address, 0));
    descriptors.retry(|| Socket::new(domain, Type::DGRAM, None))
}

fn connect(socket: &Socket, address: IpAddr) -> io::Result<()> {
    socket.connect(&SocketAddr::new(address, 1).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_local_address_is_own_and_not_only_an_interfaces_first() {
        let is_own = |address: &str| {
            is_own(address.parse().unwrap(), &DescriptorBudget::for_one_task()).unwrap()
        };
        assert!(is_own("127.0.0.1") && is_own("127.0.0.9"));
        // No machine has these: the first is reserved, and the second lacks a zone.
        assert!(!is_own("240.0.0.9") && !is_own("fe80::9"));
    }
}
