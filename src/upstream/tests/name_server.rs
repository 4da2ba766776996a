//! A name server on loopback, and the configuration files that point to it.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::{fs, thread};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use parking_lot::Mutex;

use crate::upstream::dns::ConfigFiles;

/// What the server does with a query.
pub(super) enum Behaviour {
    /// Gives those of these addresses that have the query's family, with this TTL.
    Addresses(&'static str, u32),
    /// Says that the name does not exist, with this TTL.
    Missing(u32),
    Silent,
    ServerFailure,
    /// Gives these addresses over TCP alone.
    Truncated(&'static str),
    /// Gives these addresses under another query's id.
    Forged(&'static str),
}

type Zone = dyn Fn(&str, RecordType) -> Behaviour + Send + Sync;

/// A server on 127.0.0.1, for UDP and TCP.
pub(super) struct NameServer {
    pub(super) port: u16,
    asked: Arc<Mutex<Vec<String>>>,
    folder: tempfile::TempDir,
}

impl NameServer {
    pub(super) fn start(
        zone: impl Fn(&str, RecordType) -> Behaviour + Send + Sync + 'static,
    ) -> Self {
        let mut pairs = (0..100).filter_map(|_| {
            let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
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
        let (udp_zone, asked) = (Arc::clone(&zone), Arc::clone(&server.asked));
        thread::spawn(move || {
            let mut query = [0; 512];
            while let Ok((length, client)) = udp.recv_from(&mut query) {
                let query = Message::from_vec(&query[..length]).unwrap();
                if query.queries[0].query_type() == RecordType::A {
                    asked.lock().push(name_in(&query));
                }
                respond(query, &*udp_zone, false).map(|response| udp.send_to(&response, client));
            }
        });
        thread::spawn(move || {
            tcp.incoming().try_for_each(|stream| {
                let (mut stream, mut length) = (stream?, [0; 2]);
                stream.read_exact(&mut length)?;
                let mut query = vec![0; u16::from_be_bytes(length).into()];
                stream.read_exact(&mut query)?;
                let response = respond(Message::from_vec(&query).unwrap(), &*zone, true).unwrap();
                stream.write_all(&(response.len() as u16).to_be_bytes())?;
                stream.write_all(&response)?;
                io::Result::Ok(())
            })
        });
        server
    }

    /// Writes `resolv.conf`, `hosts` or another file of a test.
    pub(super) fn write(&self, name: &str, text: &str) -> std::path::PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        path
    }

    pub(super) fn files(&self) -> ConfigFiles {
        ConfigFiles {
            resolv_conf: self.folder.path().join("resolv.conf"),
            hosts: self.folder.path().join("hosts"),
            port: self.port,
        }
    }

    /// The names whose IPv4 addresses were asked for over UDP since the last call.
    pub(super) fn take_asked(&self) -> Vec<String> {
        std::mem::take(&mut self.asked.lock())
    }
}

fn name_in(query: &Message) -> String {
    let name = query.queries[0].name().to_ascii();
    name.trim_end_matches('.').into()
}

fn respond(query: Message, zone: &Zone, is_tcp: bool) -> Option<Vec<u8>> {
    let (name, kind) = (
        query.queries[0].name().clone(),
        query.queries[0].query_type(),
    );
    let behaviour = zone(&name_in(&query), kind);
    let mut response = query.into_response();
    let (addresses, ttl) = match behaviour {
        Behaviour::Addresses(addresses, ttl) => (addresses, ttl),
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
