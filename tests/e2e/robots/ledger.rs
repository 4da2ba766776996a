//! The ledger and its report.

use std::fs;

use rusqlite::Connection;
use serde_json::{Value, json};

use super::*;

fn report(ledger: &str, flags: &[&str]) -> Result<String, String> {
    run(
        clean_command(CAMOD)
            .args(["robots", "--robot-db", ledger])
            .args(flags),
        b"",
    )
}

fn agents(ledger: &str) -> Vec<Value> {
    serde_json::from_str(&report(ledger, &["--json"]).unwrap()).unwrap()
}

/// `conduct agent`, for each.
fn conducts(ledger: &str) -> Vec<String> {
    let line = |agent: &Value| {
        [&agent["conduct"], &agent["agent"]]
            .map(|text| text.as_str().unwrap())
            .join(" ")
    };
    agents(ledger).iter().map(line).collect()
}

fn wait_for_losses(camod: &Camod, mut request: impl FnMut()) {
    eventually("a lost entry", || {
        request();
        camod.metric("camo_robot_ledger_dropped_total") > 0
    });
}

#[test]
fn wget_is_sorted_by_what_it_does() {
    if !installed(&["wget"]) {
        return;
    }
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let ledger = scratch.path("ledger");
    let crawl = |manners: &str| {
        let camod = Camod::start(&["--robot-restrict=*", "--robot-db", &ledger]);
        let page = format!(
            "<img src='http://{}{}'>",
            camod.address,
            sign(&origin.url("/a.png"))
        );
        let site = Origin::responding(raw_response(
            200,
            &["Content-Type: text/html"],
            page.as_bytes(),
        ));
        let mut wget = clean_command("wget");
        wget.args([
            "--no-config",
            "--recursive",
            "--span-hosts",
            "--delete-after",
            "-UWget/1",
            "-e",
            manners,
        ]);
        let _ = run(wget.arg(site.url("/")).current_dir(scratch.path("")), b"");
        camod.stop();
        conducts(&ledger)
    };
    assert_eq!(crawl("robots=off"), ["never_read_robots_txt Wget/1"]);
    assert_eq!(crawl("robots=on"), ["obeys_robots_txt Wget/1"]);
    assert_eq!(crawl("robots=off"), ["ignores_robots_txt Wget/1"]);
}

#[test]
fn robots_are_recorded_as_text_and_people_not_at_all() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let ledger = scratch.path("ledger");
    let rules = scratch.write("rules", "disallow address 198.51.100.1\n");
    let camod = behind_a_proxy(&["--robot-db", &ledger, "--robot-rules", &rules]);
    let hostile = "Bot'); DROP TABLE visits;--\u{9b}2J\u{202e}\u{e0041}\t\"";
    for client in [
        [BROWSER, HERE],
        [BROWSER, THERE],
        [ROBOT, HERE],
        [ROBOT, HERE],
        [ROBOT, THERE],
    ] {
        camod.get_with(&origin.url("/"), &client);
    }
    camod.robots_txt(&[&format!("User-Agent: {hostile}")]);
    camod.stop();

    let [greedy, other] = &agents(&ledger)[..] else {
        panic!("{:?}", conducts(&ledger))
    };
    assert_eq!(
        [&greedy["requests"], &greedy["refusals"], &other["agent"]],
        [&json!(3), &json!(1), &json!(hostile)]
    );
    let here = greedy["addresses"]
        .as_array()
        .unwrap()
        .iter()
        .find(|one| one["address"] == "192.0.2.1")
        .unwrap();
    assert!(
        here["requests"] == 2 && here["first_seen"].as_str() <= here["last_seen"].as_str(),
        "{here}"
    );
    for flags in [&[][..], &["--json"]] {
        let printed = report(&ledger, flags).unwrap();
        assert!(
            printed.is_ascii() && printed.contains("DROP TABLE"),
            "{printed}"
        );
    }
    assert!(!String::from_utf8_lossy(&fs::read(&ledger).unwrap()).contains("Firefox"));
}

#[test]
fn a_ban_survives_a_kill() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let ledger = scratch.path("ledger");
    let status = |camod: &Camod| camod.get_with(&origin.url("/"), &[BROWSER, HERE]).status;
    let camod = behind_a_proxy(&["--robot-db", &ledger, "--robot-ban=1h"]);
    camod.fall_into_the_trap(&[FRIEND, HERE]);
    eventually("the ban is written", || {
        report(&ledger, &["--json"])
            .unwrap()
            .contains("\"banned_until\": \"2")
    });
    drop(camod);
    assert_eq!(
        status(&behind_a_proxy(&["--robot-db", &ledger, "--robot-ban=1h"])),
        403
    );
    assert_eq!(status(&behind_a_proxy(&["--robot-db", &ledger])), 200);
}

#[test]
fn a_ban_that_a_shorter_duration_has_ended_stays_ended() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let ledger = version_1(&scratch);
    let is_served = |camod: &Camod| camod.get_with(&origin.url("/"), &[HERE]).status == 200;
    let camod = behind_a_proxy(&["--robot-db", &ledger, "--robot-ban=10ms"]);
    eventually("the end in the file", || {
        !report(&ledger, &["--json"])
            .unwrap()
            .contains("\"banned_until\": \"2")
    });
    assert!(is_served(&camod));
    assert!(is_served(&behind_a_proxy(&[
        "--robot-db",
        &ledger,
        "--robot-ban=1h"
    ])));
}

#[test]
fn any_path_after_being_told_to_stay_out_is_a_trespass() {
    let scratch = Scratch::new();
    let camod = Camod::start(&["--robot-restrict=*", "--robot-db", &scratch.path("ledger")]);
    camod.robots_txt(&[FRIEND]);
    camod
        .request("GET", "/admin", &[FRIEND])
        .assert_refused(404, "404 Not Found");
    camod.stop();
    assert_eq!(
        conducts(&scratch.path("ledger")),
        ["ignores_robots_txt FriendlyBot/2.1"]
    );
}

#[test]
fn a_write_that_a_kill_cut_short_is_undone() {
    let scratch = Scratch::new();
    let whole = version_1(&scratch);
    let cut = scratch.path("cut");
    let wanted = conducts(&whole);
    // With so small a cache the changes reach the file early. A copy is then what a kill leaves.
    let writer = Connection::open(&whole).unwrap();
    let change = "PRAGMA cache_size = 1; BEGIN; DELETE FROM visits; UPDATE agents SET name = name || hex(zeroblob(99999))";
    writer.execute_batch(change).unwrap();
    for suffix in ["", "-journal"] {
        fs::copy(whole.clone() + suffix, cut.clone() + suffix).unwrap();
    }
    assert!(fs::metadata(&cut).unwrap().len() > 200_000);
    assert_eq!(conducts(&cut), wanted);
}

#[test]
fn a_locked_file_costs_entries_and_no_request_or_ban() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let ledger = scratch.path("ledger");
    let flags = ["--robot-db", &ledger, "--robot-ban=1h"];
    behind_a_proxy(&flags).stop();
    let lock = Connection::open(&ledger).unwrap();
    lock.execute_batch("BEGIN EXCLUSIVE").unwrap();

    let camod = behind_a_proxy(&flags);
    camod.fall_into_the_trap(&[FRIEND, THERE]);
    wait_for_losses(&camod, || {
        camod
            .get_with(&origin.url("/"), &[ROBOT, HERE])
            .assert_png();
    });
    drop(lock);
    camod.logged_after("being written again");
    camod.stop();
    behind_a_proxy(&flags)
        .get_with(&origin.url("/"), &[THERE])
        .assert_forbidden();
}

#[test]
fn a_file_that_cannot_grow_costs_entries_and_no_request() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let ledger = scratch.path("ledger");
    let mut shell = clean_command("sh");
    shell.args([
        "-c",
        r#"ulimit -f 128 && exec "$@""#,
        "sh",
        CAMOD,
        "--metrics",
        "--robot-db",
        &ledger,
    ]);
    let camod = Camod::launch(shell, &[]).ready();
    let mut names = (0..).map(|number| format!("User-Agent: Bot/{number:0500}"));
    wait_for_losses(&camod, || {
        camod
            .get_with(&origin.url("/"), &[&names.next().unwrap()])
            .assert_png();
    });
    camod.stop();
    report(&ledger, &[]).unwrap();
}

#[test]
fn a_damaged_foreign_or_newer_file_is_refused_and_left_untouched() {
    let scratch = Scratch::new();
    let changed = |path: String, change: &str| {
        Connection::open(&path)
            .unwrap()
            .execute_batch(change)
            .unwrap();
        path
    };
    let files = [
        (
            scratch.write("cut", &fs::read(version_1(&scratch)).unwrap()[..5000]),
            "move it away",
        ),
        (scratch.write("text", "allow agent *\n"), "not a ledger"),
        (
            changed(
                scratch.path("other"),
                "PRAGMA journal_mode = WAL; PRAGMA user_version = 1; CREATE TABLE t (a)",
            ),
            "not a ledger",
        ),
        (
            changed(version_1(&scratch), "PRAGMA user_version = 2"),
            "version 2, from a newer camod",
        ),
    ];
    for (path, cause) in &files {
        let before = fs::read(path).unwrap();
        for complaint in [
            Camod::refusal_to_start(&["--robot-db", path], &[]),
            report(path, &[]).unwrap_err(),
        ] {
            assert!(
                complaint.contains(path) && complaint.contains(cause),
                "{complaint}"
            );
        }
        assert_eq!(fs::read(path).unwrap(), before);
    }
    assert!(
        report(&scratch.path("missing"), &[])
            .unwrap_err()
            .contains("No such file")
    );
    assert_eq!(fs::read_dir(scratch.path("")).unwrap().count(), files.len());
}

/// Written by the proxy at schema version 1. Never make it anew.
fn version_1(scratch: &Scratch) -> String {
    scratch.write(
        "version-1",
        include_bytes!("../../fixtures/ledger-v1.sqlite"),
    )
}

#[test]
fn a_ledger_of_version_1_opens_whole() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let ledger = version_1(&scratch);
    assert_eq!(
        report(&ledger, &[]).unwrap(),
        code_blocks("docs/robots.md", "text")[0]
    );
    assert_eq!(
        report(&ledger, &["--json"]).unwrap(),
        include_str!("../../fixtures/ledger-v1.json")
    );

    let camod = behind_a_proxy(&["--robot-db", &ledger, "--robot-ban=1h"]);
    camod.get_with(&origin.url("/"), &[HERE]).assert_forbidden();
    camod
        .get_with(&origin.url("/"), &["User-Agent: Newcomer"])
        .assert_png();
    camod.stop();
    assert!(conducts(&ledger).contains(&"never_read_robots_txt Newcomer".into()));
}
