//! Fetching through an egress proxy. Only the proxy ever resolves `img.test`.

use std::fs::{self, Permissions};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use crate::support::*;

#[test]
fn names_go_to_the_proxy_and_literals_are_still_guarded() {
    let (proxy, local) = (Origin::with_png_on("127.0.0.3", None), Origin::with_png());
    let variables = [("http_proxy", &*format!("me:p%40ss@{}", proxy.address))];
    let camod = Camod::start_with(&["--verbose"], &variables);

    camod.get("http://img.test/a.png?b").assert_png();
    assert_eq!(proxy.last_request().target(), "http://img.test/a.png?b");
    assert_eq!(
        proxy.last_request().header("proxy-authorization"),
        Some("Basic bWU6cEBzcw==")
    );

    // As in Go, loopback is never proxied.
    camod.get(&local.url("/")).assert_png();
    assert_eq!(local.last_request().header("proxy-authorization"), None);
    for url in [&proxy.url("/"), "http://127.0.0.4/"] {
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
    let (scratch, certificate) = (Scratch::new(), Certificate::new("img.test"));
    let (_squid, address) = squid(&scratch);
    let origins = [None, Some(&certificate)].map(|tls| Origin::with_png_on("127.0.0.1", tls));
    let through = |login: &str| {
        let proxy = format!("http://{login}@{address}");
        let variables = [
            ("HTTP_PROXY", &*proxy),
            ("HTTPS_PROXY", &proxy),
            ("SSL_CERT_FILE", &certificate.file),
        ];
        Camod::start_with(&["--explain-errors", "--timeout=20s"], &variables)
    };
    let (welcome, stranger) = (through("me:secret"), through("me:wrong"));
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
