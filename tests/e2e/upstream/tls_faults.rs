//! TLS origins that abort a resumption, or end badly.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::version::{TLS12, TLS13};
use rustls::{
    HandshakeKind, ServerConfig, ServerConnection, StreamOwned, SupportedProtocolVersion,
};

use crate::support::*;

/// The server's end of a connection, once it has read the client's hello.
type Accepted = StreamOwned<ServerConnection, TcpStream>;

const UNTIL_CLOSE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Type: image/png\r\n\r\n";

/// An origin of one version of TLS, and a proxy that trusts it.
fn start(
    version: &'static SupportedProtocolVersion,
    serve: impl Fn(Accepted) -> io::Result<()> + Send + Sync + 'static,
) -> (Camod, Origin) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = ServerConfig::builder_with_provider(provider.into());
    let config = config
        .with_protocol_versions(&[version])
        .unwrap()
        .with_no_client_auth();
    let config = config.with_single_cert(vec![made.cert.der().clone()], key.into());
    let config = Arc::new(config.unwrap());
    let origin = Origin::with_sockets("https", move |mut socket| {
        let mut tls = ServerConnection::new(config.clone()).unwrap();
        while tls.handshake_kind().is_none() && tls.read_tls(&mut socket)? > 0 {
            tls.process_new_packets().unwrap();
        }
        serve(StreamOwned::new(tls, socket))
    });
    let scratch = Scratch::new();
    let roots = scratch.write("roots", made.cert.pem());
    (
        Camod::start_with(&["--metrics"], &[("SSL_CERT_FILE", &roots)]),
        origin,
    )
}

fn read_request(stream: &mut Accepted) -> io::Result<()> {
    Headers::read(&mut BufReader::new(stream)).map(drop)
}

#[test]
fn a_resumption_that_is_aborted_in_any_way_costs_no_image() {
    let aborts: [fn(Accepted) -> io::Result<()>; 4] = [
        |_| hang_up(),
        |mut stream| stream.sock.write_all(&[21, 3, 3, 0, 2, 2, 80]),
        |mut stream| stream.sock.read_to_end(&mut Vec::new()).map(drop),
        // This one waits until the handshake is over for the client.
        |mut stream| read_request(&mut stream),
    ];
    for (version, abort) in [&TLS12, &TLS13]
        .into_iter()
        .flat_map(|version| aborts.map(|abort| (version, abort)))
    {
        let (camod, origin) = start(version, move |mut stream| {
            if stream.conn.handshake_kind() == Some(HandshakeKind::Resumed) {
                return abort(stream);
            }
            read_request(&mut stream)?;
            stream.write_all(&png(&["Connection: close"]))
        });
        for _ in 0..2 {
            camod.get(&origin.url("/")).assert_png();
        }
        assert_eq!(origin.connections(), 3);
        camod.assert_metrics(&[r#"camo_upstream_tls_handshakes_total{kind="full"} 2"#]);
    }
}

#[test]
fn a_handshake_that_offers_no_session_is_made_once() {
    let (camod, origin) = start(&TLS13, |_| hang_up());
    assert_eq!(camod.get(&origin.url("/")).status, 404);
    assert_eq!(origin.connections(), 1);
}

/// The response of an origin that sends this in TLS, and with it these raw bytes, and hangs up.
fn ending_with(
    version: &'static SupportedProtocolVersion,
    response: Vec<u8>,
    ending: &'static [u8],
) -> Response {
    let (camod, origin) = start(version, move |mut stream| {
        read_request(&mut stream)?;
        stream.conn.writer().write_all(&response)?;
        let mut wire = Vec::new();
        while stream.conn.write_tls(&mut wire)? > 0 {}
        stream.sock.write_all(&[&wire, ending].concat())
    });
    camod.get(&origin.url("/"))
}

#[test]
fn a_body_that_ends_at_close_is_whole_only_if_its_last_record_is() {
    for version in [&TLS12, &TLS13] {
        let until_close = |ending| ending_with(version, [UNTIL_CLOSE, PNG].concat(), ending);
        until_close(b"").assert_png();
        for cut in [
            &b"\x17"[..],
            b"\x17\x03\x03\x40\x00",
            b"\x17\x03\x03\x40\x00more",
        ] {
            let response = until_close(cut);
            assert!(response.status != 200 || !response.is_whole, "{cut:?}");
        }
    }
}

#[test]
fn garbage_after_a_whole_response_does_not_cost_it() {
    for version in [&TLS12, &TLS13] {
        for garbage in [
            &b"HTTP/1.1 400 Bad Request\r\n"[..],
            b"\x17\x03\x03\0\x02no",
        ] {
            ending_with(version, png(&[]), garbage).assert_png();
        }
    }
}
