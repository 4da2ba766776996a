//! Fetching through an egress proxy.

use std::fs::{self, Permissions};
use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;
use std::thread::{self, JoinHandle};

use rustls::{ServerConnection, StreamOwned};

use crate::support::*;

/// A SOCKS client's offer of no login or a password.
const GREETING: &[u8] = b"\x05\x02\x00\x02";
const GRANTED: &[u8] = b"\x05\x00\x00\x01\0\0\0\0\0\0";

#[test]
fn names_and_literals_are_guarded_before_they_go_to_the_proxy() {
    let proxy = Origin::with_png_on("127.0.0.3", None);
    let local = Origin::with_png();
    let variables = [("http_proxy", &*format!("me:p%40ss@{}", proxy.address))];
    let Some(camod) = Camod::start_with_names(&["--verbose"], &variables) else {
        return;
    };

    camod.get("http://img.test/a.png?b").assert_png();
    assert_eq!(proxy.last_request().target(), "http://img.test/a.png?b");
    assert_eq!(
        proxy.last_request().header("proxy-authorization"),
        Some("Basic bWU6cEBzcw==")
    );

    // As in Go, loopback is never proxied.
    camod.get(&local.url("/")).assert_png();
    assert_eq!(local.last_request().header("proxy-authorization"), None);
    for url in [
        &proxy.url("/"),
        "http://127.0.0.4/",
        "http://inside.test/",
        "http://grafana/",
        "http://img.test:25/",
    ] {
        camod.get(url).assert_refused(404, FETCH_ERROR);
    }
    assert_eq!(proxy.requests().len(), 1);
    camod.logged_after("127.0.0.4 may not be dialled");
    assert!(!camod.log().contains("p%40ss"));
}

#[test]
fn a_proxy_in_an_open_network_is_no_target_either() {
    let proxy = Origin::with_png();
    let camod = Camod::start_with(&[], &[("HTTPS_PROXY", &proxy.url(""))]);
    camod
        .get(&proxy.url("/"))
        .assert_refused(404, "Rejected due to filter-ruleset");
    assert_eq!(proxy.connections(), 0);
}

#[test]
fn squid_carries_http_and_https_for_the_right_password() {
    if !installed(&["squid"]) {
        return;
    }
    let scratch = Scratch::new();
    let certificate = Certificate::new("img.test");
    let (_squid, address) = squid(&scratch);
    let origins = [None, Some(&certificate)].map(|tls| Origin::with_png_on("127.0.0.1", tls));
    let through = |login: &str| {
        let proxy = format!("http://{login}@{address}");
        let variables = [
            ("HTTP_PROXY", &*proxy),
            ("HTTPS_PROXY", &proxy),
            ("SSL_CERT_FILE", &certificate.file),
        ];
        Camod::start_with_names(&["--explain-errors", "--timeout=20s"], &variables)
    };
    let (Some(welcome), Some(stranger)) = (through("me:secret"), through("me:wrong")) else {
        return;
    };
    for origin in origins {
        let url = origin.url("/a.png").replace("127.0.0.1", "img.test");
        let refused = stranger.get(&url);
        refused.assert_refused(404, FETCH_ERROR);
        assert!(
            refused
                .header("proxy-status")
                .unwrap()
                .contains("egress proxy")
        );
        welcome.get(&url).assert_png();
        assert_eq!(origin.requests().len(), 1);
        assert_eq!(origin.last_request().header("proxy-authorization"), None);
    }
}

#[test]
fn a_socks5_proxy_gets_the_login_and_the_name() {
    through_socks(&[
        (GREETING, b"\x05\x02"),
        (b"\x01\x02me\x04p@ss", b"\x01\x00"),
    ]);
}

#[test]
fn a_socks5_proxy_that_wants_no_login_gets_none() {
    through_socks(&[(GREETING, b"\x05\x00")]);
}

#[test]
fn a_list_meets_a_socks5_proxy_as_an_image_does() {
    let with_password: Script = &[
        (GREETING, b"\x05\x02"),
        (b"\x01\x02me\x04p@ss", b"\x01\x00"),
    ];
    for login in [with_password, &[(GREETING, b"\x05\x00")]] {
        let (address, proxy) = mock_proxy(move |mut stream| {
            play(&mut stream, login)?;
            play(
                &mut stream,
                &[(b"\x05\x01\x00\x03\x0alists.test\x00\x50", GRANTED)],
            )?;
            let request = Headers::read(&mut BufReader::new(&stream))?;
            assert_eq!(request.target(), "/block");
            assert_eq!(request.header("host"), Some("lists.test"));
            assert_eq!(request.header("proxy-authorization"), None);
            stream.write_all(&raw_response(200, &[], b"bad.test\n"))
        });
        let camod = Camod::start_with(
            &["--filter-ruleset=http://lists.test/block"],
            &[("HTTP_PROXY", &format!("socks5://me:p%40ss@{address}"))],
        );
        proxy.join().unwrap().unwrap();
        camod.get("http://bad.test/").assert_refused(404, BY_RULES);
    }
}

#[test]
fn an_https_list_takes_a_tunnel_and_the_proxy_gets_only_its_own_login() {
    let certificate = Certificate::new("lists.test");
    let origin_tls = ServerConnection::new(certificate.server.clone()).unwrap();
    let (address, proxy) = mock_proxy(move |mut stream| {
        let connect = Headers::read(&mut BufReader::new(&stream))?;
        assert_eq!(connect.target(), "lists.test:443");
        assert_eq!(
            connect.header("proxy-authorization"),
            Some("Basic bWU6cEBzcw==")
        );
        assert_eq!(connect.header("authorization"), None);
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        let mut stream = StreamOwned::new(origin_tls, stream);
        let request = Headers::read(&mut BufReader::new(&mut stream))?;
        assert_eq!(request.header("proxy-authorization"), None);
        assert_eq!(request.header("authorization"), Some("Basic bWU6c2VjcmV0"));
        stream.write_all(&raw_response(200, &[], b"bad.test\n"))
    });
    let camod = Camod::start_with(
        &["--filter-ruleset=https://me:secret@lists.test/block"],
        &[
            ("HTTPS_PROXY", &format!("me:p%40ss@{address}")),
            ("SSL_CERT_FILE", &certificate.file),
        ],
    );
    proxy.join().unwrap().unwrap();
    camod.get("http://bad.test/").assert_refused(404, BY_RULES);
}

/// The messages that a SOCKS proxy expects, each with its reply.
type Script = &'static [(&'static [u8], &'static [u8])];

fn play(stream: &mut TcpStream, script: Script) -> io::Result<()> {
    for &(wanted, reply) in script {
        let mut message = vec![0; wanted.len()];
        stream.read_exact(&mut message)?;
        assert_eq!(message, wanted);
        stream.write_all(reply)?;
    }
    Ok(())
}

/// Fetches through a proxy that expects these messages and gives these replies before the request.
fn through_socks(login: Script) {
    let certificate = Certificate::new("img.test");
    let origin_tls = ServerConnection::new(certificate.server.clone()).unwrap();
    let (address, proxy) = mock_proxy(move |mut stream| {
        play(&mut stream, login)?;
        play(
            &mut stream,
            &[(b"\x05\x01\x00\x03\x08img.test\x01\xbb", GRANTED)],
        )?;
        play_the_origin(StreamOwned::new(origin_tls, stream))
    });
    let variables = [
        ("HTTPS_PROXY", &*format!("socks5://me:p%40ss@{address}")),
        ("SSL_CERT_FILE", &certificate.file),
    ];
    let Some(camod) = Camod::start_with_names(&[], &variables) else {
        return;
    };
    for _ in 0..2 {
        camod.get("https://img.test/a.png").assert_png();
    }
    proxy.join().unwrap().unwrap();
}

#[test]
fn an_https_proxy_carries_tls_inside_tls() {
    let Some((camod, proxy)) = through_an_https_proxy(play_the_origin) else {
        return;
    };
    for _ in 0..2 {
        camod.get("https://img.test/a.png").assert_png();
    }
    proxy.join().unwrap().unwrap();
}

#[test]
fn a_body_that_is_cut_inside_a_record_in_a_tunnel_is_not_whole() {
    let started = through_an_https_proxy(|mut stream| {
        Headers::read(&mut BufReader::new(&mut stream))?;
        stream.write_all(&[b"HTTP/1.1 200 OK\r\nContent-Type: image/png\r\n\r\n", PNG].concat())?;
        stream.sock.write_all(b"\x17\x03\x03\x40\x00cut")
    });
    let Some((camod, proxy)) = started else {
        return;
    };
    let response = camod.get("https://img.test/a.png");
    assert!(response.status != 200 || !response.is_whole);
    proxy.join().unwrap().unwrap();
}

type Tls<S> = StreamOwned<ServerConnection, S>;

/// A camod behind a proxy that leaves its tunnel to `origin`.
fn through_an_https_proxy(
    origin: fn(Tls<Tls<TcpStream>>) -> io::Result<()>,
) -> Option<(Camod, JoinHandle<io::Result<()>>)> {
    let certificates = ["127.0.0.1", "img.test"].map(Certificate::new);
    let proxy_tls = ServerConnection::new(certificates[0].server.clone()).unwrap();
    let origin_tls = ServerConnection::new(certificates[1].server.clone()).unwrap();
    let (address, proxy) = mock_proxy(move |stream| {
        let mut stream = StreamOwned::new(proxy_tls, stream);
        let request = Headers::read(&mut BufReader::new(&mut stream))?;
        assert_eq!(
            [request.word(0), request.target()],
            ["CONNECT", "img.test:443"]
        );
        assert_eq!(
            request.header("proxy-authorization"),
            Some("Basic bWU6cEBzcw==")
        );
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        origin(StreamOwned::new(origin_tls, stream))
    });
    let scratch = Scratch::new();
    let roots = certificates.map(|one| sources(one.file.as_ref())).concat();
    let variables = [
        ("HTTPS_PROXY", &*format!("https://me:p%40ss@{address}")),
        ("SSL_CERT_FILE", &scratch.write("roots", roots)),
    ];
    Some((Camod::start_with_names(&[], &variables)?, proxy))
}

/// Serves one connection. It dials nothing, but is the far end of its own tunnel.
fn mock_proxy(
    serve: impl FnOnce(TcpStream) -> io::Result<()> + Send + 'static,
) -> (String, JoinHandle<io::Result<()>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (address, thread::spawn(move || serve(listener.accept()?.0)))
}

/// Responds to two requests.
fn play_the_origin(stream: impl Read + Write) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    (0..2).try_for_each(|_| {
        let request = Headers::read(&mut stream)?;
        assert_eq!(
            (request.target(), request.header("proxy-authorization")),
            ("/a.png", None)
        );
        stream.get_mut().write_all(&png(&[]))?;
        stream.get_mut().flush()
    })
}

fn squid(scratch: &Scratch) -> (Daemon, String) {
    let address = TcpListener::bind("127.0.0.73:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string();
    let hosts = scratch.write("hosts", "127.0.0.1 img.test\n");
    let login = scratch.write(
        "login",
        "while read -r line; do [ \"$line\" = 'me secret' ] && echo OK || echo ERR; done",
    );
    // As root, squid turns into another user.
    fs::set_permissions(scratch.path(""), Permissions::from_mode(0o755)).unwrap();
    let config = format!(
        "http_port {address}
        hosts_file {hosts}
        dns_nameservers 127.0.0.1
        visible_hostname squid.test
        auth_param basic program /bin/sh {login}
        acl known proxy_auth REQUIRED
        acl lab dstdomain -n img.test
        http_access allow lab known
        http_access deny all
        cache deny all
        pinger_enable off
        shutdown_lifetime 0 seconds
        pid_filename none
        access_log none
        cache_log /dev/null
        netdb_filename none"
    );
    let mut command = clean_command("squid");
    command
        .args([
            "-N",
            "-n",
            &format!("camod{}", std::process::id()),
            "-f",
            &scratch.write("squid.conf", config),
        ])
        .stderr(Stdio::null());
    let squid = Daemon(command.spawn().unwrap());
    eventually("squid listens", || TcpStream::connect(&address).is_ok());
    (squid, address)
}
