//! Unix sockets, systemd's sockets, and `camod healthcheck`.

use std::fs;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::Path;

use crate::support::*;

fn healthcheck(flags: &[&str], variables: &[(&str, &str)]) -> Result<String, String> {
    run(
        clean_command(CAMOD)
            .arg("healthcheck")
            .args(flags)
            .envs(variables.iter().copied()),
        b"",
    )
}

#[test]
fn a_stale_socket_is_replaced_and_removed_at_the_end() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let path = scratch.path("camod.sock");
    drop(Camod::start(&["--socket-listen", &path]));
    assert!(Path::new(&path).exists());

    let mut camod = Camod::spawn(&["--listen=", "--socket-listen", &path], &[]);
    camod.logged_after("Ready");
    assert!(!camod.log().contains("tcp:"));
    Response::request(
        UnixStream::connect(&path).unwrap(),
        "GET",
        &sign(&origin.url("/")),
        &[],
    )
    .assert_png();
    camod.signal("TERM");
    assert_eq!(
        (camod.exit_code(), Path::new(&path).exists()),
        (Some(0), false)
    );
}

#[test]
fn a_live_socket_and_other_files_are_left_alone() {
    let scratch = Scratch::new();
    let live = scratch.path("live");
    let file = scratch.write("file", "precious");
    let link = scratch.path("link");
    let _owner = UnixListener::bind(&live).unwrap();
    std::os::unix::fs::symlink("nowhere", &link).unwrap();
    for (path, cause) in [
        (&live, "another process is listening"),
        (&file, "not a socket"),
        (&link, "not a socket"),
        (&scratch.path("no/folder"), "No such file"),
    ] {
        let message = Camod::refusal_to_start(&["--socket-listen", path], &[]);
        assert!(
            message.contains(path) && message.contains(cause),
            "{message}"
        );
    }
    assert!(UnixStream::connect(&live).is_ok() && Path::new(&link).is_symlink());
    assert_eq!(fs::read_to_string(file).unwrap(), "precious");
}

#[test]
fn takes_its_socket_from_systemd_and_reports_its_state() {
    let scratch = Scratch::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let manager = UnixDatagram::bind(scratch.path("notify")).unwrap();
    manager.set_read_timeout(Some(TIMEOUT)).unwrap();
    let notice = || {
        let mut text = [0; 64];
        let length = manager.recv(&mut text).unwrap();
        String::from_utf8_lossy(&text[..length]).trim().to_owned()
    };

    // The shell moves the socket to descriptor 3, where systemd would put it.
    let mut shell = clean_command("sh");
    shell.args([
        "-c",
        "LISTEN_PID=$$ LISTEN_FDS=1 exec \"$0\" 3<&0 </dev/null",
        CAMOD,
    ]);
    shell.stdin(OwnedFd::from(listener));
    let variables = [
        ("NOTIFY_SOCKET", &*scratch.path("notify")),
        ("GOCAMO_LISTEN", &address),
    ];
    let mut camod = Camod::launch(shell, &variables);
    assert_eq!(notice(), "READY=1");
    assert_eq!(
        camod.logged_after("is ignored: systemd has passed a socket for "),
        address
    );
    camod.address = address;
    camod.get(&Origin::with_png().url("/")).assert_png();
    camod.signal("TERM");
    assert_eq!(
        (notice(), camod.exit_code()),
        ("STOPPING=1".into(), Some(0))
    );
}

#[test]
fn a_socket_from_systemd_that_is_open_wider_than_the_flag_says_stops_the_start() {
    // The socket is on every interface, so it is made in a network of its own.
    let script = "import os, socket, sys
listener = socket.create_server(('0.0.0.0', 0))
os.dup2(listener.fileno(), 3)
os.set_inheritable(3, True)
os.environ |= {'LISTEN_PID': str(os.getpid()), 'LISTEN_FDS': '1'}
os.execv(sys.argv[1], sys.argv[1:])";
    if installed(&["python3"])
        && let Some(mut sealed) = in_namespaces(&["--net"])
    {
        sealed.args(["python3", "-c", script, CAMOD]);
        let mut camod = Camod::launch(sealed, &[]);
        assert_eq!(camod.exit_code(), Some(1));
        assert!(camod.log().contains("set ListenStream"));
    }
}

#[test]
fn an_empty_listen_variable_turns_plain_http_off() {
    let socket = format!("--socket-listen=@{}", Scratch::new().path("camod"));
    // If it were taken for unset, a port would open on every interface.
    if let Some(mut sealed) = in_namespaces(&["--net"]) {
        sealed.args([CAMOD, &socket]);
        let camod = Camod::launch(sealed, &[("GOCAMO_LISTEN", "")]);
        camod.logged_after("Ready");
        assert!(!camod.log().contains("tcp:"));
    }
}

#[test]
fn healthcheck_reaches_each_kind_of_listener() {
    let scratch = Scratch::new();
    let certificate = Certificate::new("public.test");
    // An abstract name; the folder only makes it unique.
    let socket = format!("@{}", scratch.path("camod"));
    let camod = Camod::start_with_tls(
        &certificate,
        &["--socket-listen", &socket, "--shutdown-delay=1h"],
    );
    let tls = camod.logged_after("TLS server on: tcp:");
    let wildcard = camod.address.replace("127.0.0.1", "0.0.0.0");
    let ask_all = || {
        [
            healthcheck(
                &[],
                &[("GOCAMO_LISTEN", &wildcard), ("HTTP_PROXY", "127.0.0.1:1")],
            ),
            healthcheck(&["--listen=", "--ssl-listen", &tls], &[]),
            healthcheck(&["--listen="], &[("CAMOD_SOCKET_LISTEN", &socket)]),
        ]
    };
    assert_eq!(ask_all(), [const { Ok(String::new()) }; 3]);
    camod.signal("TERM");
    camod.logged_after("graceful shutdown");
    assert!(
        ask_all()
            .into_iter()
            .all(|outcome| outcome.unwrap_err().contains("503"))
    );
    assert!(
        healthcheck(&["--listen", "127.0.0.1:1"], &[])
            .unwrap_err()
            .contains("refused")
    );
}

#[test]
fn raises_the_limit_on_open_files() {
    let mut shell = clean_command("sh");
    shell.args([
        "-c",
        "ulimit -Sn 100 && ulimit -Hn 300 && exec \"$0\"",
        CAMOD,
    ]);
    assert_eq!(
        Camod::launch(shell, &[]).logged_after("open_files=\""),
        "300"
    );
}
