//! The lines about failed fetches, which need no flag.

use serde_json::{Value, json};

use crate::support::*;

fn failures_in_the_report(log: &str) -> Value {
    let report = run(
        clean_command(CAMOD).args(["report", "--json"]),
        log.as_bytes(),
    );
    report.unwrap().parse::<Value>().unwrap()["failures"].take()
}

#[test]
fn a_failure_names_the_host_of_its_hop_and_no_path() {
    let silent = Origin::on("127.0.0.2", |_, _| {
        std::thread::sleep(TIMEOUT / 10);
        Ok(())
    });
    let cut = Origin::on("127.0.0.2", |_, out| {
        out.write_all(&raw_response(200, &["Content-Type: image/png"], &noise(9000))[..5000])?;
        hang_up()
    });
    let first = Origin::redirecting_or("127.0.0.1", png(&[]));
    for layout in ["--log-json=false", "--log-json"] {
        let camod = Camod::start(&["--timeout=300ms", layout]);
        for target in [
            silent.url("/secret?secret"),
            cut.url("/secret"),
            "http://127.0.0.3/secret".into(),
            first.url("/a.png"),
        ] {
            camod.get(&first.to(&target));
        }
        eventually("three lines", || {
            camod.log().matches("fetch failed").count() == 3
        });
        let log = camod.log();
        assert!(
            !log.contains("secret") && log.contains("silent for too long"),
            "{log}"
        );
        let failures = failures_in_the_report(&log);
        let counts = failures.as_array().unwrap().iter();
        let counts: Value = counts
            .map(|count| json!([count["example"], count["failures"]]))
            .collect();
        assert_eq!(counts, json!([["127.0.0.2", 2], ["127.0.0.3", 1]]));
    }
}

#[test]
fn a_flood_takes_few_lines_hides_no_other_host_and_is_counted_whole() {
    let noisy = Origin::responding_on("127.0.0.1", raw_response(500, &[], b""));
    let quiet = Origin::responding_on("127.0.0.2", raw_response(500, &[], b""));
    let mut camod = Camod::start(&[]);
    for _ in 0..200 {
        camod.get(&noisy.url("/"));
    }
    camod.get(&quiet.url("/"));
    camod.logged_after(r#"host="127.0.0.2""#);
    camod.signal("TERM");
    camod.exit_code();
    let log = camod.log();
    assert_eq!(log.matches("fetch failed").count(), 15 + 1 + 1, "{log}");
    assert_eq!(failures_in_the_report(&log)[0]["failures"], 200);
}

#[test]
fn the_access_log_takes_their_place() {
    let origin = Origin::responding(raw_response(500, &[], b""));
    let camod = Camod::start(&["--access-log"]);
    camod.get(&origin.url("/"));
    camod.requests_logged(1);
    assert_eq!(failures_in_the_report(&camod.log())[0]["failures"], 1);
}
