//! A name server on loopback, and the configuration files that point to it.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use parking_lot::Mutex;
use tokio::time;

use crate::upstream::dns::ConfigFiles;

/// What the server does with a query.
pub(super) enum Behaviour {
    /// Gives those of these addresses that have the query's family, with this TTL.
    Addresses(&'static str, u32),
    /// Gives them after longer than one family waits for the other.
    Slow(&'static str),
    /// Says that the name does not exist, with this TTL.
    Missing(u32),
    Silent,
    ServerFailure,
    /// Sends a header with this response code, and nothing else.
    Bare(u8),
    /// Does no recursion.
    Lame,
    /// Gives these addresses over TCP alone.
    Truncated(&'static str),
    /// Gives these addresses under another query's id.
    Forged(&'static str),
    /// Does the first if the query has EDNS, and else the second.
    ByEdns(&'static Self, &'static Self),
}

type Zone = dyn Fn(&str, RecordType) -> Behaviour + Send + Sync;

/// A server on loopback, for UDP and TCP.
pub(super) struct NameServer {
    pub(super) port: u16,
    asked: Arc<Mutex<Vec<String>>>,
    folder: tempfile::TempDir,
}

impl NameServer {
    pub(super) fn start(
        zone: impl Fn(&str, RecordType) -> Behaviour + Send + Sync + 'static,
    ) -> Self {
        Self::start_on(("127.0.0.1", 0), zone)
    }

    pub(super) fn start_on(
        address: (&str, u16),
        zone: impl Fn(&str, RecordType) -> Behaviour + Send + Sync + 'static,
    ) -> Self {
        let mut pairs = (0..100).filter_map(|_| {
            let tcp = TcpListener::bind(address).unwrap();
            Some((UdpSocket::bind(tcp.local_addr().unwrap()).ok()?, tcp))
        });
        let (udp, tcp) = pairs.next().unwrap();
        let server = Self {
            port: udp.local_addr().unwrap().port(),
            asked: Arc::default(),
            folder: tempfile::tempdir().unwrap(),
        };
        server.write("resolv.conf", "nameserver 127.0.0.1");
        let zone: Arc<Zone> = Arc::new(zone);
        let udp = Arc::new(udp);
        let udp_zone = Arc::clone(&zone);
        let asked = Arc::clone(&server.asked);
        thread::spawn(move || {
            let mut query = [0; 512];
            while let Ok((length, client)) = udp.recv_from(&mut query) {
                let query = Message::from_vec(&query[..length]).unwrap();
                let udp = Arc::clone(&udp);
                let (name, kind) = question_in(&query);
                if kind == RecordType::A {
                    asked.lock().push(name.clone());
                }
                let behaviour = udp_zone(&name, kind);
                let is_slow = matches!(behaviour, Behaviour::Slow(_));
                let send = move || {
                    if let Some(response) = respond(query, &behaviour, false) {
                        let _ = udp.send_to(&response, client);
                    }
                };
                if is_slow {
                    thread::spawn(send);
                } else {
                    send();
                }
            }
        });
        thread::spawn(move || {
            for stream in tcp.incoming().flatten() {
                let zone = Arc::clone(&zone);
                thread::spawn(move || converse(stream, &*zone));
            }
        });
        server
    }

    /// Writes `resolv.conf`, `hosts` or another file of a test.
    pub(super) fn write(&self, name: &str, text: &str) -> std::path::PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        path
    }

    /// Writes a file, and lets the second pass within which a resolver follows it.
    pub(super) async fn edit(&self, name: &str, text: &str) {
        self.write(name, text);
        let_pass(1).await;
    }

    pub(super) fn files(&self) -> ConfigFiles {
        ConfigFiles {
            resolv_conf: self.folder.path().join("resolv.conf"),
            hosts: self.folder.path().join("hosts"),
            hostname: self.folder.path().join("hostname"),
            port: self.port,
        }
    }

    /// The names whose IPv4 addresses were asked for over UDP since the last call.
    pub(super) fn take_asked(&self) -> Vec<String> {
        std::mem::take(&mut self.asked.lock())
    }
}

/// Moves the clock on. It does not stay paused, or it would skip the wait for a real response.
pub(super) async fn let_pass(seconds: u64) {
    time::pause();
    time::advance(Duration::from_secs(seconds)).await;
    time::resume();
}

fn question_in(query: &Message) -> (String, RecordType) {
    let name = query.queries[0].name().to_ascii();
    (
        name.trim_end_matches('.').into(),
        query.queries[0].query_type(),
    )
}

fn converse(mut stream: TcpStream, zone: &Zone) -> io::Result<()> {
    loop {
        let mut length = [0; 2];
        stream.read_exact(&mut length)?;
        let mut query = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut query)?;
        let query = Message::from_vec(&query).unwrap();
        let (name, kind) = question_in(&query);
        if let Some(response) = respond(query, &zone(&name, kind), true) {
            stream.write_all(&(response.len() as u16).to_be_bytes())?;
            stream.write_all(&response)?;
        }
    }
}

fn respond(query: Message, behaviour: &Behaviour, is_tcp: bool) -> Option<Vec<u8>> {
    let name = query.queries[0].name().clone();
    let kind = query.queries[0].query_type();
    let mut response = query.clone().into_response();
    response.metadata.recursion_available = !matches!(behaviour, Behaviour::Lame);
    let (addresses, ttl) = match *behaviour {
        Behaviour::Addresses(addresses, ttl) => (addresses, ttl),
        Behaviour::Slow(addresses) => {
            thread::sleep(Duration::from_millis(700));
            (addresses, 60)
        }
        Behaviour::Truncated(addresses) if is_tcp => (addresses, 60),
        Behaviour::Truncated(_) => {
            response.metadata.truncation = true;
            ("", 0)
        }
        Behaviour::Forged(addresses) => {
            response.metadata.id ^= 1;
            (addresses, 60)
        }
        Behaviour::Missing(ttl) => {
            response.metadata.response_code = ResponseCode::NXDomain;
            let soa = SOA::new(Name::root(), Name::root(), 1, 1, 1, 1, ttl);
            response.add_authority(Record::from_rdata(Name::root(), 86_400, RData::SOA(soa)));
            ("", 0)
        }
        Behaviour::ServerFailure => {
            response.metadata.response_code = ResponseCode::ServFail;
            ("", 0)
        }
        Behaviour::Bare(code) => {
            return Some([&query.metadata.id.to_be_bytes()[..], &[0x80, code], &[0; 8]].concat());
        }
        Behaviour::ByEdns(with, _) if query.edns.is_some() => return respond(query, with, is_tcp),
        Behaviour::ByEdns(_, without) => return respond(query, without, is_tcp),
        Behaviour::Lame => ("", 0),
        Behaviour::Silent => return None,
    };
    for address in addresses.split_whitespace() {
        let data = RData::from(address.parse::<IpAddr>().unwrap());
        if data.record_type() == kind {
            response.add_answer(Record::from_rdata(name.clone(), ttl, data));
        }
    }
    Some(response.to_vec().unwrap())
}
