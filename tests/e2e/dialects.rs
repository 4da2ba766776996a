//! What Nutch and Capek rules and block lists do to a running proxy.

use crate::support::*;

#[test]
fn every_format_judges_every_hop() {
    let scratch = Scratch::new();
    let far = Origin::with_png_on("127.0.0.2", None);
    let near = Origin::responding(redirect(&far.url("/x?a=1"), &[]));
    for rules in [
        "Host 127.0.0.2\nDenyPathQuery a=1",
        "valid .*\ninvalid .*/x.*",
        "0.0.0.0 127.0.0.2",
    ] {
        let camod = Camod::start(&["--filter-ruleset", &scratch.write("rules", rules)]);
        camod.get(&far.url("/x?a=1")).assert_refused(404, BY_RULES);
        camod.get(&near.url("/")).assert_refused(404, FETCH_ERROR);
    }
    assert_eq!((near.requests().len(), far.connections()), (3, 0));
}

#[test]
fn the_origin_sees_the_rewritten_url_and_the_robots_name() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let rules = scratch.write(
        "rules",
        "robot-id bot\nuser-agent +us\nvalid .*\nreplace S=[^&]*& <EMPTY>",
    );
    let redirecting = Origin::responding(redirect(&origin.url("/%7e?S=1&b"), &[]));
    for (flags, agent) in [(&[][..], "bot (+us)"), (&["--user-agent=camod"], "camod")] {
        let camod = Camod::start(&[&["--filter-ruleset", &rules], flags].concat());
        for url in [origin.url("/%7e?S=1&b"), redirecting.url("/")] {
            camod.get(&url).assert_png();
            let request = origin.last_request();
            assert_eq!(
                (request.target(), request.header("user-agent")),
                ("/%7e?b", Some(agent))
            );
        }
    }
}

#[test]
fn a_rewritten_url_passes_every_check_again() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let guarded = Origin::with_png_on("127.0.0.3", None);
    for (to, text) in [
        (guarded.url("/"), FETCH_ERROR),
        (
            origin.url("/").replace("127.0.0.1", "localhost"),
            "Bad url host",
        ),
        (origin.url("/").replace("http", "ftp"), "Bad url scheme"),
        (
            origin.url("/").replace("//", "//u:p@"),
            "Userinfo URL rejected",
        ),
        ("nonsense".into(), BY_RULES),
    ] {
        let rules = scratch.write("rules", format!("valid .*\nreplace .+ {to}"));
        Camod::start(&["--filter-ruleset", &rules])
            .get(&origin.url("/"))
            .assert_refused(404, text);
    }
    assert_eq!(origin.connections() + guarded.connections(), 0);
}

#[test]
fn with_json_logs_each_error_is_a_line() {
    let scratch = Scratch::new();
    let rules = scratch.write("rules", "denny||a\nalow||b\n");
    let mut camod = Camod::spawn(&["--log-json", "--filter-ruleset", &rules], &[]);
    assert_eq!(camod.exit_code(), Some(1));
    let log = camod.log();
    let messages = log
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["msg"].to_string());
    assert_eq!(
        messages
            .filter(|message| message.contains("did you mean"))
            .count(),
        2
    );
}

#[test]
fn bad_rules_stop_the_start_with_one_error_for_each() {
    let scratch = Scratch::new();
    let rules = scratch.write("bad.txt", "deny||a.test\ndenny||b.test\ndeny||c*.test\n");
    let mut camod = Camod::spawn(&[], &[("CAMOD_FILTER_RULESET", &rules)]);
    assert_eq!(camod.exit_code(), Some(1));
    let log = camod.log();
    assert_eq!(
        log.lines()
            .filter(|line| line.starts_with("error: "))
            .count(),
        2
    );
    for wanted in ["bad.txt:2", "denny||b.test", "bad.txt:3"] {
        assert!(log.contains(wanted), "{log}");
    }
}
