//! The access log, as `camod report` reads it back.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::support::*;

fn report(words: &[&str], input: &[u8]) -> Result<String, String> {
    run(clean_command(CAMOD).arg("report").args(words), input)
}

fn report_as_json(words: &[&str], input: &[u8]) -> Value {
    report(&[&["--json"], words].concat(), input)
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn the_report_tells_what_costs_what_fails_and_which_key_signed() {
    let scratch = Scratch::new();
    let keys = scratch.write("keys", "old-secret\n");
    let listed = run(
        clean_command(CAMOD).args(["check", "--key-file", &keys]),
        b"",
    )
    .unwrap();
    let old_id = listed.split_whitespace().last().unwrap();
    let short = Origin::redirecting_or("127.0.0.1", png(&[]));
    let cdn = Origin::on("127.0.0.2", |request, out| {
        let status = request.target()[1..4].parse().unwrap();
        out.write_all(&raw_response(
            status,
            &["Content-Type: image/png", "Cache-Control: max-age=99"],
            &[0; 1000],
        ))
    });
    for layout in ["--log-json=false", "--log-json"] {
        let camod = Camod::start(&[
            "--access-log",
            "--cache-size=1MiB",
            "--key-file",
            &keys,
            layout,
        ]);
        let page = ["Referer: https://me:secret@Forum.test:8443/secret?secret"];
        camod.get(&short.url("/a"));
        camod.request("GET", &sign_with("old-secret", &short.url("/a")), &[]);
        camod.request("GET", &sign_with("wrong", &short.url("/a")), &page);
        for path in ["/403/a", "/403/b", "/500"] {
            camod.get(&short.to(&cdn.url(path)));
        }
        camod.get(&short.to("http://127.0.0.3/a"));
        let moved = Origin::responding(redirect(
            &cdn.url("/200?token=secret"),
            &["Cache-Control: max-age=99"],
        ));
        for _ in 0..3 {
            camod.get_with(&moved.url("/b"), &page);
        }
        camod.requests_logged(10);
        let log = camod.log();
        assert!(
            !log.contains("secret") && log.contains(&cdn.url("/200\"")),
            "{log}"
        );

        let found = report_as_json(&[], log.as_bytes());
        let sites = json!([
            {"site": "127.0.0.2", "bytes": 3000, "requests": 3},
            {"site": "127.0.0.1", "bytes": 2 * PNG.len(), "requests": 2},
        ]);
        assert_eq!(found["sites"], sites);
        assert_eq!(found["images"][0]["url"], moved.url("/b"));
        let failures = json!({
            "site": "127.0.0.2", "failures": 3,
            "cause": "the origin answered 403", "cause_failures": 2, "example": short.to(&cdn.url("/403/b")),
        });
        assert_eq!(found["failures"][0], failures);
        assert_eq!(
            found["failures"][1]["cause"],
            "the address 127.0.0.3 may not be dialled"
        );
        assert_eq!(
            found["referers"][0],
            json!({"host": "forum.test", "bytes": 3000, "requests": 3})
        );
        assert_eq!(found["cache"]["share_of_requests"], 2.0 / 9.0);
        assert_eq!(
            [&found["keys"][0]["requests"], &found["keys"][1]["key"]],
            [&json!(8), &json!(old_id)]
        );
        assert_eq!(
            [
                &found["requests"],
                &found["failed"],
                &found["bad_signatures"]
            ],
            [10, 4, 1]
        );
    }
}

#[test]
fn odd_lines_are_skipped_and_text_from_a_log_stays_text() {
    let scratch = Scratch::new();
    let line = r#"time="\u001b[2J" msg="request" bytes="5" url="http://a.test/';x\u001b\n" outcome="aborted" reason="x" cause="\u009b\u202e" referer="\u001b" cache="\u001b" key="\u001b""#;
    let log = [
        line.as_bytes(),
        b"\0\0\0",
        b"\xff\"",
        &vec![b'x'; 200_000],
        line.as_bytes(),
    ]
    .join(&b'\n');
    let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
    packed.write_all(&log).unwrap();
    let packed = packed.finish().unwrap();
    let files = [
        &*scratch.write("log.gz", &packed),
        &scratch.write("log", &log),
        "-",
    ];
    let found = report_as_json(&files, &packed);
    assert_eq!([&found["requests"], &found["other_lines"]], [6, 9]);

    for format in [&[][..], &["--json"]] {
        let said = report(format, &log).unwrap();
        assert!(!said.contains(['\x1b', '\u{9b}', '\u{202e}']), "{said}");
        assert!(
            !format.is_empty()
                || said.contains(r"camod fetch 'http://a.test/'\'';x%5Cu{1b}%5Cu{a}'"),
            "{said}"
        );
    }
    let cut = scratch.write("cut.gz", &packed[..packed.len() - 9]);
    let complaint = report(&[&cut, &scratch.path("missing")], b"").unwrap_err();
    assert!(
        complaint.contains("cut.gz: ") && complaint.contains("missing: "),
        "{complaint}"
    );
}

#[test]
fn the_report_says_when_the_journal_has_suppressed_lines() {
    let request = r#"msg="request" bytes="5" url="http://a.test/" outcome="served""#;
    let notice = "Suppressed 1200 messages from camod.service";
    for layout in [
        notice.into(),
        format!("2026-12-25T11:00:00+0100 host systemd-journald[17]: {notice}"),
        json!({"N_DROPPED": "1200", "MESSAGE": notice}).to_string(),
    ] {
        let log = format!("{request}\n{layout}\n{layout}\n");
        let found = report_as_json(&[], log.as_bytes());
        assert_eq!([&found["requests"], &found["lost_lines"]], [1, 2400]);
        assert_eq!(found["exact"], false);
        let said = report(&[], log.as_bytes()).unwrap();
        assert!(
            said.contains("2400 lines that journald suppressed"),
            "{said}"
        );
    }
    assert_eq!(report_as_json(&[], request.as_bytes())["exact"], true);
}

#[test]
fn a_report_of_no_request_names_the_likely_cause() {
    let scratch = Scratch::new();
    for (log, cause, not_the_cause) in [
        ("", "docker logs camod 2>&1", "--access-log"),
        (r#"msg="Loaded 0 rules""#, "--access-log", "2>&1"),
    ] {
        let input = std::fs::File::open(scratch.write("log", log)).unwrap();
        let output = clean_command(CAMOD).arg("report").stdin(input).output();
        let note = String::from_utf8(output.unwrap().stderr).unwrap();
        assert!(
            note.contains(cause) && !note.contains(not_the_cause),
            "{note}"
        );
    }
}
