//! Ordinary slips at set-up.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::support::*;

#[test]
fn signed_paths_are_served_under_the_prefix_too_and_nothing_else_is() {
    let origin = Origin::with_png();
    let camod = Camod::start(&["--path-prefix=img/camo/", "--metrics"]);
    let path = sign(&origin.url("/"));
    for prefix in ["", "/img/camo", "//img//camo/"] {
        camod
            .request("GET", &format!("{prefix}{path}/a.png"), &[])
            .assert_png();
    }
    for other in [
        format!("/img{path}"),
        format!("/img/camo2{path}"),
        "/img/camo/healthcheck".into(),
        "/img/camo/metrics".into(),
    ] {
        assert_eq!(camod.request("GET", &other, &[]).status, 404, "{other}");
    }
    assert_eq!(camod.request("GET", "/healthcheck", &[]).status, 200);
    let complaint = Camod::refusal_to_start(&["--path-prefix=https://a.test/camo"], &[]);
    assert!(complaint.contains("such as /camo"), "{complaint}");
}

#[test]
fn the_access_log_has_the_path_of_a_request_with_no_target() {
    let origin = Origin::with_png();
    let camod = Camod::start(&["--access-log"]);
    camod.get(&origin.url("/")).assert_png();
    for (path, logged) in [
        (
            "/camo/a\"b/c?secret".to_owned(),
            r#"path="/camo/a\"b/c" outcome="refused" reason="no_route""#,
        ),
        (
            format!("/a/{}", "b".repeat(9000)),
            r#"bb…" outcome="refused" reason="bad_signature""#,
        ),
    ] {
        camod.request("GET", &path, &[]);
        eventually(logged, || camod.log().contains(logged));
    }
    assert!(camod.log().matches(" path=").count() == 2 && camod.log().len() < 2000);
}

#[test]
fn a_key_with_white_space_at_an_end_is_accepted_with_it_and_without() {
    let origin = Origin::with_png();
    for key in ["s3cret\n", "s3cret ", " s3cret"] {
        let camod = Camod::start_with(&[], &[("CAMOD_KEY", key)]);
        for signer in [key, "s3cret"] {
            let path = sign_with(signer, &origin.url("/"));
            camod.request("GET", &path, &[]).assert_png();
        }
        camod.logged_after("a space or a newline at an end");
        assert!(!camod.log().contains("s3cret"), "{}", camod.log());
    }
}

#[test]
fn a_key_that_anyone_knows_stops_the_start() {
    for (key, cause) in [
        ("change-me", "anyone can sign"),
        ("change-me\n", "anyone can sign"),
        ("0x24FEEDFACEDEADBEEFCAFE", "anyone can sign"),
        ("\n", "the key is empty"),
    ] {
        let complaint = Camod::refusal_to_start(&["--key", key], &[]);
        assert!(complaint.contains(cause), "{complaint}");
    }
    let key = camod::Key::new("change-me").unwrap();
    let refusal = camod::ProxyService::new([key], camod::Rules::default(), &[]);
    assert!(refusal.unwrap_err().to_string().contains("anyone can sign"));
}

#[test]
fn an_unknown_variable_stops_the_start_unless_kubernetes_set_it_or_go_camo_would_start() {
    let slips = [
        ("CAMOD_CACHE_SIZ", "CAMOD_CACHE_SIZE"),
        ("CAMOD_max_size", "CAMOD_MAX_SIZE"),
        ("CAMOD_HMAC", "CAMOD_KEY"),
        ("CAMOD_PORT", "CAMOD_LISTEN"),
        ("CAMOD_ALLOW_VIDEO", "CAMOD_ALLOW_CONTENT_VIDEO"),
    ];
    let log = Camod::refusal_to_start(&[], &slips.map(|(name, _)| (name, "s3cret")));
    for (name, nearest) in slips {
        let error = format!("{name} is unknown; the nearest known one is {nearest}\n");
        assert!(
            log.contains(&error) && !log.contains("s3cret"),
            "{name}: {log}"
        );
    }
    let log = Camod::start_with(&[], &[("GOCAMO_KEY_FILE", "s3cret")]).log();
    assert!(
        log.contains("the nearest known one is CAMOD_KEY_FILE"),
        "{log}"
    );
    let from_kubernetes = [
        ("CAMOD_PORT", "tcp://192.0.2.1:80"),
        ("CAMOD_PORT_80_TCP_ADDR", "192.0.2.1"),
        ("CAMOD_SERVICE_HOST", "192.0.2.1"),
        ("CAMOD_SERVICE_PORT_HTTP", "80"),
        ("CAMOD_METRICS_PORT", "tcp://192.0.2.2:9090"),
        ("CAMOD_METRICS_SERVICE_PORT", "9090"),
    ];
    let log = Camod::start_with(&[], &from_kubernetes).log();
    assert!(!log.contains(r#"level="W""#), "{log}");
}

#[test]
fn a_word_from_another_program_gets_camods_own() {
    for (words, hint) in [
        (&["serve"][..], "leave `serve` out"),
        (&["--no-fk", "serve", "--port=80"], "leave `serve` out"),
        (&["--port", "80"], "--listen :8080"),
        (&["--port=80"], "--listen :8080"),
        (&["--metrics", "true"], "--metrics=true"),
        (&["-metrics"], "two dashes"),
        (&["http://a.test/"], "camod fetch URL"),
        (&["sign"], "url-tool encode"),
        (&["fecth"], "a similar command exists: fetch"),
        (
            &["--filter-ruleset", "a.txt", "b.txt"],
            "repeat it for each",
        ),
    ] {
        let complaint = Camod::refusal_to_start(words, &[]);
        assert!(complaint.contains(hint), "{complaint}");
    }
}

#[test]
fn check_judges_the_target_of_a_signed_url_and_points_out_what_is_no_url() {
    let scratch = Scratch::new();
    let rules = scratch.write("rules", "deny||ads.test||\n");
    let check = |words: &[&str]| {
        let output = clean_command(CAMOD)
            .args(["check", "--filter-ruleset", &rules])
            .args(words)
            .output()
            .unwrap();
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap())
    };
    let bad = format!("https://camo.test/x{}", sign("http://ads.test/"));
    let good = format!("https://camo.test/x{}", sign("http://me:pw@a.test/"));
    let [verdicts, notes] = check(&[&bad, &good]);
    assert_eq!(verdicts, format!("{bad} null\n{good} http://a.test/\n"));
    assert_eq!(notes.matches("camod fetch").count(), 1);

    assert!(
        check(&["b.txt"])[1].contains("b.txt is not a URL; nor does a file of that name exist")
    );
    assert!(check(&["http://a.test/", &rules])[1].contains("put --filter-ruleset before it"));
}

#[test]
fn a_service_manager_is_told_on_an_abstract_socket() {
    let name = format!("camod-test-{}", std::process::id());
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(TIMEOUT)).unwrap();
    let camod = Camod::start_with(&[], &[("NOTIFY_SOCKET", &format!("@{name}"))]);
    camod.signal("TERM");
    for wanted in ["READY=1\n", "STOPPING=1\n"] {
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..length], wanted.as_bytes());
    }
}

#[test]
fn what_variables_and_flags_refuse_adds_up() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let a = scratch.write("a", "deny||*||/a");
    let b = scratch.write("b", "deny||*||/b");
    let c = scratch.write("c", "deny||*||/c");
    let camod = Camod::start_with(
        &[
            "--filter-ruleset",
            &a,
            "--filter-ruleset",
            &b,
            "--deny-network=127.0.0.9",
            "--robot-restrict=*/e",
        ],
        &[
            ("CAMOD_FILTER_RULESET", &b),
            ("GOCAMO_FILTER_RULESET", &c),
            ("CAMOD_DENY_NETWORK", "127.0.0.8, 127.0.0.2"),
            ("CAMOD_ROBOT_RESTRICT", "*/d"),
        ],
    );
    camod.logged_after("Loaded 3 rules");
    let status = |path| {
        camod
            .get_with(&origin.url(path), &["User-Agent: curl/9"])
            .status
    };
    let statuses = ["/a", "/b", "/c", "/d", "/e", "/f"].map(status);
    assert_eq!(statuses, [404, 404, 404, 403, 403, 200]);
    let denied = Origin::with_png_on("127.0.0.2", None);
    camod.get(&denied.url("/")).assert_refused(404, FETCH_ERROR);
}

#[test]
fn a_defence_that_would_be_off_stops_the_start() {
    let complaint = Camod::refusal_to_start(&["--robot-challenge"], &[]);
    assert!(complaint.contains("--robot-restrict"), "{complaint}");
}

#[test]
fn a_variable_that_is_overruled_is_named_without_its_value() {
    let variables = [
        ("CAMOD_KEY", "secret"),
        ("GOCAMO_TIMEOUT", "1s"),
        ("CAMOD_MAX_SIZE", "1"),
    ];
    let log = Camod::start_with(&["--timeout=2s", "--max-size=2"], &variables).log();
    let warnings = log.lines().filter_map(|line| {
        line.split_once("level=\"W\" msg=\"")?
            .1
            .split([',', '"'])
            .next()
    });
    assert_eq!(
        warnings.collect::<Vec<_>>(),
        [
            "GOCAMO_HMAC is overruled by CAMOD_KEY",
            "GOCAMO_TIMEOUT is overruled by --timeout",
        ]
    );
    assert!(!log.contains("secret") && !log.contains(KEY));
}
