//! Which URLs are fetched, and how they go out.

use crate::support::*;

#[test]
fn bad_targets() {
    let camod = Camod::start(&[]);
    camod.get("http://[::1").assert_refused(400, "Bad url");
    camod
        .get("ftp://127.0.0.1/")
        .assert_refused(404, "Bad url scheme");
    camod
        .get("http://localhost:1/")
        .assert_refused(404, "Bad url host");
    camod
        .get("http://me@127.0.0.1:1/")
        .assert_refused(404, "Userinfo URL rejected");
}

#[test]
fn the_target_goes_out_as_a_browser_would_send_it() {
    let camod = Camod::start(&[]);
    let origin = Origin::with_png();
    for (typed, sent) in [
        ("/o/a%2fb.png?s=a%3D+b&x", "/o/a%2fb.png?s=a%3D+b&x"),
        ("//a b/ł.png#top", "//a%20b/%C5%82.png"),
        ("/100%[1].png?a={`|}", "/100%[1].png?a={`|}"),
        ("/a|b/|^.png?c|d", "/a%7Cb/%7C%5E.png?c|d"),
    ] {
        camod.get(&origin.url(typed)).assert_png();
        assert_eq!(origin.last_request().target(), sent);
    }
}

#[test]
fn the_guard_sees_every_spelling_of_an_address() {
    let camod = Camod::start(&[]);
    let inside = Origin::with_png_on("127.0.0.3", None);
    for host in [
        "127.0.0.3",
        "127.3",
        "0x7f000003",
        "0177.0.0.3.",
        "[::ffff:127.0.0.3]",
        "１２７。0。0。3",
    ] {
        let url = format!("http://{host}:{}/", inside.address.port());
        camod.get(&url).assert_refused(404, FETCH_ERROR);
        camod
            .get(&Origin::responding(redirect(&url, &[])).url("/"))
            .assert_refused(404, FETCH_ERROR);
    }
    assert_eq!(inside.connections(), 0);
    Camod::start(&["--allow-network", "127.0.0.3"])
        .get(&inside.url("/"))
        .assert_png();
}

#[test]
fn loopback_is_closed_by_default_and_a_denial_wins() {
    let origin = Origin::with_png();
    for camod in [
        Camod::start_with(&[], &[("CAMOD_ALLOW_NETWORK", "")]),
        Camod::start(&["--deny-network", "192.0.2.0/24, 127.0.0.0/31"]),
    ] {
        camod.get(&origin.url("/")).assert_refused(404, FETCH_ERROR);
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn rules_from_several_files_judge_every_hop() {
    let scratch = Scratch::new();
    let allow = scratch.write("allow", "allow||127.0.0.1||\n");
    let deny = scratch.write("deny", "deny||*||/secret/*\n");
    let camod = Camod::start(&["--filter-ruleset", &allow, "--filter-ruleset", &deny]);
    let origin = Origin::with_png();
    let unlisted = Origin::with_png_on("127.0.0.2", None);
    for url in [
        origin.url("/%73ecret/a"),
        origin.url("/x/..%2Fsecret/a"),
        unlisted.url("/"),
    ] {
        camod.get(&url).assert_refused(404, BY_RULES);
        camod
            .get(&Origin::responding(redirect(&url, &[])).url("/"))
            .assert_refused(404, FETCH_ERROR);
    }
    assert_eq!(origin.connections() + unlisted.connections(), 0);
    camod.get(&origin.url("/open/a")).assert_png();
}

#[test]
fn https_origins_are_verified() {
    let good = Certificate::new("127.0.0.1");
    let misnamed = Certificate::new("other.test");
    let unknown = Certificate::new("127.0.0.1");
    let folder = Scratch::new();
    folder.write("good.pem", std::fs::read(&good.file).unwrap());
    let variables = [
        ("SSL_CERT_FILE", &*misnamed.file),
        ("SSL_CERT_DIR", &folder.path("")),
    ];
    let camod = Camod::start_with(&[], &variables);

    camod
        .get(&Origin::with_png_on("127.0.0.1", Some(&good)).url("/"))
        .assert_png();
    for certificate in [misnamed, unknown] {
        let origin = Origin::with_png_on("127.0.0.1", Some(&certificate));
        camod.get(&origin.url("/")).assert_refused(404, FETCH_ERROR);
        assert!(origin.requests().is_empty());
    }
}

#[test]
fn a_url_without_a_scheme_is_https_for_the_proxy_and_its_commands() {
    let certificate = Certificate::new("127.0.0.1");
    let scratch = Scratch::new();
    let rules = [
        "--filter-ruleset",
        &scratch.write("rules", "deny||127.0.0.1||/secret"),
    ];
    let camod = Camod::start_with(&rules, &[("SSL_CERT_FILE", &certificate.file)]);
    let origin = Origin::with_png_on("127.0.0.1", Some(&certificate));
    let open = format!("//{}/a", origin.address);
    let secret = format!("//{}/secret", origin.address);
    camod.get(&open).assert_png();
    camod.get(&secret).assert_refused(404, BY_RULES);
    camod.get("//127.0.0.3/a").assert_refused(404, FETCH_ERROR);
    for typed in [sign(&open), open] {
        let mut command = clean_command(CAMOD);
        let checked = run(command.arg("check").args(rules).arg(&typed), b"");
        assert_eq!(checked, Ok(format!("{typed} {}\n", origin.url("/a"))));
        let mut command = clean_command(CAMOD);
        command.args(["fetch", "--key", KEY, "--allow-network=127.0.0.1", &typed]);
        assert!(
            run(command.env("SSL_CERT_FILE", &certificate.file), b"")
                .unwrap()
                .contains("Served")
        );
    }
}

#[test]
fn a_missing_folder_among_good_roots_only_warns() {
    let certificate = Certificate::new("127.0.0.1");
    let folder = Scratch::new();
    folder.write("good.pem", std::fs::read(&certificate.file).unwrap());
    let good = folder.path("");
    let missing = folder.path("missing");
    for list in [format!("{good}:{missing}"), format!("{missing}:{good}")] {
        let camod = Camod::start_with(&[], &[("SSL_CERT_DIR", &list)]);
        let origin = Origin::with_png_on("127.0.0.1", Some(&certificate));
        camod.get(&origin.url("/")).assert_png();
        assert!(camod.logged_after("SSL_CERT_DIR=").starts_with(&missing));
    }
}
