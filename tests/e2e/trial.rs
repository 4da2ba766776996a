//! `--filter-ruleset report-only:`.

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn a_trial_logs_each_request_that_it_would_refuse_on_any_hop_and_from_the_cache() {
    let scratch = Scratch::new();
    let path = scratch.write("trial.txt", "# on trial\ndeny||127.0.0.2||\n");
    let trial = format!("--filter-ruleset=report-only:{path}");
    for cache in ["--cache-size=0", "--cache-size=1MiB"] {
        let camod = Camod::start(&[&trial, cache, "--access-log", "--metrics"]);
        assert!(camod.log().contains(r#"deny="0" report_only="1""#));
        let fresh = ["Cache-Control: max-age=600"];
        let image = Origin::responding(png(&fresh));
        let tracker = Origin::responding_on("127.0.0.2", redirect(&image.url("/"), &fresh));
        let short = Origin::responding(redirect(&tracker.url("/"), &fresh));
        for origin in [&image, &tracker, &short, &short] {
            camod.get(&origin.url("/")).assert_png();
        }
        let gone = Origin::responding_on("127.0.0.2", raw_response(404, &[], b""));
        assert_eq!(
            camod
                .get(&Origin::responding(redirect(&gone.url("/"), &[])).url("/"))
                .status,
            404
        );

        let lines = camod.requests_logged(5).join("\n");
        let rule = format!("denied by the rule at {path}:2");
        assert_eq!(
            lines.matches(&format!("would_refuse=\"{rule}\"")).count(),
            4,
            "{lines}"
        );
        camod.assert_metrics(&["camo_proxy_would_refuse_total 4", "camo_rules 0"]);
        let report = run(
            clean_command(CAMOD).args(["report", "--json"]),
            lines.as_bytes(),
        );
        let found = &report.unwrap().parse::<Value>().unwrap()["would_refuse"];
        assert_eq!(
            [&found["rules"][0]["rule"], &found["sites"][0]["site"]],
            [&rule, "127.0.0.2"]
        );
        assert_eq!(
            [
                &found["rules"][0]["requests"],
                &found["sites"][0]["requests"]
            ],
            [&json!(4); 2]
        );
    }
}

#[test]
fn the_commands_mention_a_trial_and_do_not_obey_it() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let trial = format!(
        "--filter-ruleset=report-only:{}",
        scratch.write("trial.txt", "allow||a.test||")
    );
    for words in [
        ["check", "--explain"],
        ["fetch", "--allow-network=127.0.0.1"],
    ] {
        let said = run(
            clean_command(CAMOD)
                .args(words)
                .args([&trial, &origin.url("/")]),
            b"",
        )
        .unwrap();
        assert!(
            said.contains("would refuse it: no allow rule of ") && said.contains("trial.txt"),
            "{said}"
        );
    }
    let listed = run(clean_command(CAMOD).args(["check", &trial]), b"").unwrap();
    assert!(
        listed.ends_with("trial.txt: report-only camo, 1 rule\n"),
        "{listed}"
    );
}
