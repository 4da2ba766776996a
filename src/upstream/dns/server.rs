//! One attempt to get an answer from one name server, over UDP and then TCP.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use parking_lot::Mutex;
use rustix::net::netdevice::name_to_index;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::time::{Instant, timeout_at};

use super::message::{Answer, Query, Response};
use crate::net::DescriptorBudget;

/// The limit on a datagram. Some servers send more than they were asked for.
const MAX_DATAGRAM_SIZE: usize = 4096;
/// How long a server that has answered only without EDNS is asked without it first. Some firewalls
/// drop such queries, and each look-up would wait for its retry.
const PLAIN_TIME: Duration = Duration::from_mins(5);

/// A name server, and what is known of it.
pub(super) struct NameServer {
    address: SocketAddr,
    /// The interface of a link-local address, by name or by number.
    zone: Option<String>,
    plain_until: Mutex<Option<Instant>>,
}

/// What an attempt asks, and how.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    pub(super) name: &'a Name,
    pub(super) kind: RecordType,
    /// How many have come before it at this server. Every other one differs in its use of EDNS.
    pub(super) number: u32,
    pub(super) resend_interval: Duration,
    pub(super) tcp_only: bool,
    pub(super) descriptors: &'a Arc<DescriptorBudget>,
}

impl NameServer {
    pub(super) fn new(address: SocketAddr, zone: Option<String>) -> Self {
        Self {
            address,
            zone,
            plain_until: Mutex::default(),
        }
    }

    /// A warning if the machine has no interface of the zone's name now.
    pub(super) fn check_zone(&self) -> Option<String> {
        let zone = self.zone.as_ref()?;
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None);
        let error = socket.and_then(|socket| self.address_for(&socket)).err()?;
        Some(format!("the zone {zone:?} cannot be used: {error}"))
    }

    /// The server's answer. It waits for as long as the caller does, and takes one socket at a time.
    pub(super) async fn ask(&self, attempt: Attempt<'_>) -> io::Result<Answer> {
        if !attempt.tcp_only {
            match self.over_udp(attempt).await? {
                Response::Answer(answer) => return Ok(answer),
                Response::Truncated => {}
                _ => return Err(ErrorKind::InvalidData.into()),
            }
        }
        Box::pin(self.over_tcp(attempt)).await
    }

    /// Sends the query with and without EDNS in turn, until either gets a response.
    async fn over_udp(&self, attempt: Attempt<'_>) -> io::Result<Response> {
        let domain = Domain::for_address(self.address);
        let (socket, _descriptor) = attempt
            .descriptors
            .open(|| Socket::new(domain, Type::DGRAM.nonblocking(), None))?;
        // Connected, it hears only this server, and learns at once if nothing listens there.
        socket.connect(&self.address_for(&socket)?.into())?;
        let socket = UdpSocket::from_std(socket.into())?;
        let plain_until = *self.plain_until.lock();
        let is_plain_first = plain_until.is_some_and(|end| end > Instant::now());
        let is_odd_attempt = attempt.number % 2 == 1;
        let mut has_edns = if is_plain_first {
            is_odd_attempt
        } else {
            !is_odd_attempt
        };
        let mut sent = Vec::new();
        let mut datagram = Vec::with_capacity(MAX_DATAGRAM_SIZE);
        let mut may_use_edns = true;
        loop {
            if !sent.iter().any(|query: &Query| query.has_edns == has_edns) {
                sent.push(attempt.query(has_edns)?);
            }
            for query in sent.iter().filter(|query| query.has_edns == has_edns) {
                SockRef::from(&socket).send(&query.bytes)?;
            }
            let resend_at = Instant::now() + attempt.resend_interval;
            while let Ok(received) = timeout_at(resend_at, socket.recv_buf(&mut datagram)).await {
                received?;
                let read =
                    |query: &Query| Some((query.has_edns, query.read_response(&datagram, false)?));
                let response = sent.iter().find_map(read);
                datagram.clear();
                match response {
                    Some((true, Response::NotUnderstood)) if may_use_edns => {
                        may_use_edns = false;
                        break;
                    }
                    None | Some((true, Response::NotUnderstood)) => {}
                    Some((had_edns, response)) => {
                        self.note_edns(had_edns, is_plain_first, &response);
                        return Ok(response);
                    }
                }
            }
            has_edns = may_use_edns && !has_edns;
        }
    }

    fn note_edns(&self, had_edns: bool, was_plain_first: bool, response: &Response) {
        *self.plain_until.lock() = match response {
            Response::Answer(_) if !had_edns && !was_plain_first => {
                Some(Instant::now() + PLAIN_TIME)
            }
            Response::Answer(_) if had_edns && was_plain_first => None,
            Response::Truncated => None,
            _ => return,
        };
    }

    async fn over_tcp(&self, attempt: Attempt<'_>) -> io::Result<Answer> {
        let (socket, _descriptor) = attempt.descriptors.open(|| match self.address {
            SocketAddr::V4(_) => TcpSocket::new_v4(),
            SocketAddr::V6(_) => TcpSocket::new_v6(),
        })?;
        let address = self.address_for(&SockRef::from(&socket))?;
        let query = attempt.query(false)?;
        let mut stream = socket.connect(address).await?;
        let length = (query.bytes.len() as u16).to_be_bytes();
        let framed = [&length[..], &query.bytes].concat();
        stream.write_all(&framed).await?;
        let mut message = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut message).await?;
        match query.read_response(&message, true) {
            Some(Response::Answer(answer)) => Ok(answer),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }

    /// The address with its zone's number, which changes when an interface is made anew.
    fn address_for(&self, socket: &Socket) -> io::Result<SocketAddr> {
        let mut address = self.address;
        if let (SocketAddr::V6(address), Some(zone)) = (&mut address, &self.zone) {
            address.set_scope_id(zone.parse().or_else(|_| name_to_index(socket, zone))?);
        }
        Ok(address)
    }
}

impl Attempt<'_> {
    fn query(&self, has_edns: bool) -> io::Result<Query> {
        Query::new(self.name, self.kind, has_edns).ok_or(ErrorKind::InvalidInput.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zone_is_an_interfaces_name_or_number() {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        let address = |zone: &str| {
            let server = NameServer::new("[fe80::1]:53".parse().unwrap(), Some(zone.into()));
            Some(server.address_for(&socket).ok()?.to_string())
        };
        assert_eq!(address("lo").unwrap(), "[fe80::1%1]:53");
        assert_eq!(address("7").unwrap(), "[fe80::1%7]:53");
        assert_eq!(address("br-none"), None);
    }
}
