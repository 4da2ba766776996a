//! An HTTP/2 client that sends single frames, so that it can misbehave.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{Camod, Certificate, TIMEOUT};

// RFC 9113, section 6.
const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
const MAX_FRAME_SIZE: usize = 1 << 14;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// With the frames that are held back, while they are.
pub struct Http2(TlsStream, Option<Vec<u8>>);

/// How a stream ended.
#[derive(Debug, PartialEq)]
pub enum End {
    Whole(u32, Vec<u8>),
    /// With its headers, still compressed.
    Bodiless(u32, Vec<u8>),
    Reset(u32),
    Closed,
}

/// A TLS connection to the proxy.
pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

/// The settings of a client, which also hold its sessions.
pub fn tls_client(certificate: &Certificate, protocol: &str) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots
        .add(CertificateDer::from_pem_file(&certificate.file).unwrap())
        .unwrap();
    let mut config =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    config.into()
}

pub fn connect_tls(camod: &Camod, client: Arc<ClientConfig>) -> TlsStream {
    let socket = TcpStream::connect(camod.logged_after("TLS server on: tcp:")).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.set_nodelay(true).unwrap();
    let connection = ClientConnection::new(client, "127.0.0.1".try_into().unwrap());
    StreamOwned::new(connection.unwrap(), socket)
}

impl Http2 {
    /// Each stream starts with a window of one byte, and the connection's is wide open.
    pub fn connect(camod: &Camod, certificate: &Certificate) -> Self {
        let mut client = Self(connect_tls(camod, tls_client(certificate, "h2")), None);
        client
            .0
            .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            .unwrap();
        client.send(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, 1]);
        client.open_window(0);
        client
    }

    pub fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        let frame = [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat();
        match &mut self.1 {
            Some(held) => held.extend(frame),
            None => self.0.write_all(&frame).unwrap(),
        }
    }

    pub fn at_once(&mut self, send: impl FnOnce(&mut Self)) {
        self.1 = Some(Vec::new());
        send(self);
        self.0.write_all(&self.1.take().unwrap()).unwrap();
    }

    /// Asks, and takes one byte of the body.
    pub fn request_and_stall(&mut self, stream: u32, path: &str) {
        // RFC 7541: GET and https from the static table, then a literal path.
        let header_block = [
            &[0x82, 0x87, 0x04][..],
            &hpack_length(path.len()),
            path.as_bytes(),
        ]
        .concat();
        let pieces: Vec<_> = header_block.chunks(MAX_FRAME_SIZE).collect();
        for (index, piece) in pieces.iter().enumerate() {
            let (kind, flags) = if index == 0 {
                (HEADERS, END_STREAM)
            } else {
                (CONTINUATION, 0)
            };
            self.send(
                kind,
                flags
                    | if index + 1 == pieces.len() {
                        END_HEADERS
                    } else {
                        0
                    },
                stream,
                piece,
            );
        }
    }

    pub fn request(&mut self, stream: u32, path: &str) {
        self.request_and_stall(stream, path);
        self.open_window(stream);
    }

    pub fn cancel(&mut self, stream: u32) {
        self.send(RESET, 0, stream, &8_u32.to_be_bytes());
    }

    /// Reads until any stream ends.
    pub fn next_end(&mut self) -> End {
        let mut data: Vec<(u32, Vec<u8>)> = Vec::new();
        loop {
            let mut header = [0; 9];
            if let Err(error) = self.0.read_exact(&mut header) {
                assert_ne!(
                    error.kind(),
                    std::io::ErrorKind::WouldBlock,
                    "no stream ended"
                );
                return End::Closed;
            }
            let [a, b, c, kind, flags, stream @ ..] = header;
            let stream = u32::from_be_bytes(stream);
            let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
            self.0.read_exact(&mut payload).unwrap();
            match kind {
                RESET => return End::Reset(stream),
                HEADERS if flags & END_STREAM != 0 => return End::Bodiless(stream, payload),
                DATA => data.push((stream, payload)),
                _ => {}
            }
            if kind == DATA && flags & END_STREAM != 0 {
                let own = data.into_iter().filter(|(of, _)| *of == stream);
                return End::Whole(stream, own.flat_map(|(_, bytes)| bytes).collect());
            }
        }
    }

    pub fn open_window(&mut self, stream: u32) {
        self.send(WINDOW_UPDATE, 0, stream, &(1_u32 << 30).to_be_bytes());
    }
}

fn hpack_length(length: usize) -> Vec<u8> {
    let Some(mut rest) = length.checked_sub(127) else {
        return vec![length as u8];
    };
    let mut bytes = vec![127];
    while rest >= 128 {
        bytes.push(128 | rest as u8);
        rest >>= 7;
    }
    [bytes, vec![rest as u8]].concat()
}
