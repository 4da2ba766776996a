//! Asking the name servers for the addresses of one name.
//!
//! hickory-proto writes and reads the messages. Its resolver is not used: that takes a socket for
//! each record type and each retry, reports a lack of descriptors as a DNS failure, and ties its
//! tasks to one runtime.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::time::{Instant, timeout, timeout_at};

use super::config::DnsConfig;
use crate::net::{DescriptorBudget, is_out_of_descriptors};
use crate::upstream::race;

/// How soon a query is sent again, and the next server asked too. resolv.conf's usual 5 s are
/// longer than a request waits, so one lost datagram would cost an image.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
/// How long one family's reply is waited for once the other has addresses. Some servers never
/// reply for IPv6.
const MAX_WAIT_FOR_OTHER_FAMILY: Duration = Duration::from_millis(500);
/// The limit on a datagram. Without EDNS, a server should stay within 512 bytes.
const MAX_DATAGRAM_SIZE: usize = 4096;

/// What a server says of a name.
pub(super) struct Reply {
    pub(super) addresses: Vec<IpAddr>,
    pub(super) exists: bool,
    /// `None` if one family is missing from the reply, or the server gave no lifetime.
    pub(super) ttl: Option<Duration>,
}

/// Why no server said anything of a name.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum QueryError {
    OutOfDescriptors,
    /// Silence, a refusal, or a failure of the server.
    NoReply,
}

/// The queries for one name at one server, and the responses to them so far.
struct Exchange {
    pending: Vec<Message>,
    responses: Vec<Message>,
    query_count: usize,
    /// When to stop waiting for what is pending.
    deadline: Instant,
}

/// Asks the servers in turn, starting with the one at `first`.
pub(super) async fn ask(
    name: &str,
    config: &DnsConfig,
    first: usize,
    descriptors: &Arc<DescriptorBudget>,
) -> Result<Reply, QueryError> {
    let Ok(name) = Name::from_labels(name.split('.').map(str::as_bytes)) else {
        return Ok(Reply {
            addresses: Vec::new(),
            exists: false,
            ttl: None,
        });
    };
    let mut servers = config.servers.clone();
    servers.rotate_left(first % config.servers.len().max(1));
    let attempts = Vec::from_iter(
        servers
            .into_iter()
            .map(|server| ask_server(&name, server, config, descriptors)),
    );
    let outcome = race::first_success(attempts, FIRST_RETRY_DELAY, descriptors).await;
    outcome.map_err(|errors| match errors.iter().any(is_out_of_descriptors) {
        true => QueryError::OutOfDescriptors,
        false => QueryError::NoReply,
    })
}

async fn ask_server(
    name: &Name,
    server: SocketAddr,
    config: &DnsConfig,
    descriptors: &Arc<DescriptorBudget>,
) -> io::Result<Reply> {
    let mut exchange = Exchange::new(name, config);
    let needs_tcp = config.tcp_only || exchange.over_udp(server, descriptors).await?;
    if needs_tcp {
        let over_tcp = timeout(config.timeout, exchange.over_tcp(server, descriptors));
        if let Ok(Err(error)) = over_tcp.await
            && is_out_of_descriptors(&error)
        {
            return Err(error);
        }
    }
    exchange.reply().ok_or(io::ErrorKind::InvalidData.into())
}

impl Exchange {
    fn new(name: &Name, config: &DnsConfig) -> Self {
        let kinds = [
            Some(RecordType::A),
            (!config.ipv4_only).then_some(RecordType::AAAA),
        ];
        let pending = Vec::from_iter(kinds.into_iter().flatten().map(|kind| {
            // Its id is random, as is the port that the kernel picks.
            let mut query = Message::query();
            query.metadata.recursion_desired = true;
            query.add_query(Query::query(name.clone(), kind));
            query
        }));
        Self {
            query_count: pending.len(),
            pending,
            responses: Vec::new(),
            deadline: Instant::now() + config.timeout,
        }
    }

    /// True if a response was truncated, so that the rest must be asked over TCP.
    async fn over_udp(
        &mut self,
        server: SocketAddr,
        descriptors: &Arc<DescriptorBudget>,
    ) -> io::Result<bool> {
        let kind = Type::DGRAM.nonblocking();
        let (socket, _descriptor) =
            descriptors.open(|| Socket::new(Domain::for_address(server), kind, None))?;
        // Connected, it hears only this server, and learns at once if nothing listens there.
        socket.connect(&server.into())?;
        let (mut retry_delay, mut retry_at) =
            (FIRST_RETRY_DELAY, Instant::now() + FIRST_RETRY_DELAY);
        let socket = UdpSocket::from_std(socket.into())?;
        self.send_pending(&socket).await?;
        let mut datagram = Vec::with_capacity(MAX_DATAGRAM_SIZE);
        while !self.pending.is_empty() && Instant::now() < self.deadline {
            datagram.clear();
            match timeout_at(retry_at.min(self.deadline), socket.recv_buf(&mut datagram)).await {
                Ok(Err(error)) => return Err(error),
                Ok(Ok(_)) if self.receive(&datagram) => return Ok(true),
                Err(_) if retry_at < self.deadline => {
                    self.send_pending(&socket).await?;
                    retry_delay *= 2;
                    retry_at += retry_delay;
                }
                _ => {}
            }
        }
        Ok(false)
    }

    async fn send_pending(&self, socket: &UdpSocket) -> io::Result<()> {
        for query in &self.pending {
            socket
                .send(&query.to_vec().map_err(io::Error::other)?)
                .await?;
        }
        Ok(())
    }

    async fn over_tcp(
        &mut self,
        server: SocketAddr,
        descriptors: &Arc<DescriptorBudget>,
    ) -> io::Result<()> {
        // Some servers close after one response, so each query has a connection of its own.
        for query in self.pending.clone() {
            let (socket, _descriptor) = descriptors.open(|| match server {
                SocketAddr::V4(_) => TcpSocket::new_v4(),
                SocketAddr::V6(_) => TcpSocket::new_v6(),
            })?;
            let mut stream = socket.connect(server).await?;
            let query = query.to_vec().map_err(io::Error::other)?;
            stream
                .write_all(&[&(query.len() as u16).to_be_bytes()[..], &query].concat())
                .await?;
            let mut response = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut response).await?;
            self.receive(&response);
        }
        Ok(())
    }

    /// Takes a message if it is the response to a pending query. True if that was truncated.
    fn receive(&mut self, message: &[u8]) -> bool {
        let response = match (Message::from_vec(message), message) {
            (Ok(response), _) if !response.metadata.truncation => response,
            // A truncated message may end in the middle of a record, so only its header is read.
            (_, [high, low, flags, ..]) if flags & 0b10 != 0 => {
                let id = u16::from_be_bytes([*high, *low]);
                return self.pending.iter().any(|query| query.metadata.id == id);
            }
            _ => return false,
        };
        let is_asked_by = |query: &Message| {
            response.metadata.message_type == MessageType::Response
                && response.metadata.id == query.metadata.id
                && response.queries == query.queries
        };
        if let Some(index) = self.pending.iter().position(is_asked_by) {
            self.pending.remove(index);
            if addresses(&response).next().is_some() {
                self.deadline = self
                    .deadline
                    .min(Instant::now() + MAX_WAIT_FOR_OTHER_FAMILY);
            }
            self.responses.push(response);
        }
        false
    }

    /// `None` if the server has neither given an address nor denied that there is one.
    fn reply(mut self) -> Option<Reply> {
        let code = |response: &Message| response.metadata.response_code;
        self.responses.retain(|response| {
            matches!(
                code(response),
                ResponseCode::NoError | ResponseCode::NXDomain
            )
        });
        let is_complete = self.responses.len() == self.query_count;
        let addresses = Vec::from_iter(self.responses.iter().flat_map(addresses));
        let ttls = self
            .responses
            .iter()
            .flat_map(|response| match addresses.is_empty() {
                true => &response.authorities,
                false => &response.answers,
            });
        let ttl = ttls.map(|record| match &record.data {
            // RFC 2308, section 5.
            RData::SOA(soa) => record.ttl.min(soa.minimum),
            _ => record.ttl,
        });
        let ttl = ttl.min().filter(|_| is_complete);
        let exists = !addresses.is_empty()
            || self
                .responses
                .iter()
                .all(|response| code(response) == ResponseCode::NoError);
        (is_complete || !exists || !addresses.is_empty()).then(|| Reply {
            addresses,
            exists,
            ttl: ttl.map(|seconds| Duration::from_secs(seconds.into())),
        })
    }
}

/// The addresses in a response. The server has followed any aliases.
fn addresses(response: &Message) -> impl Iterator<Item = IpAddr> {
    response
        .answers
        .iter()
        .filter_map(|record| match &record.data {
            RData::A(address) => Some(address.0.into()),
            RData::AAAA(address) => Some(address.0.into()),
            _ => None,
        })
}
