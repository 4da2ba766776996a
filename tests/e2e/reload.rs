//! Changing the rules of a running proxy.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::*;

fn refused_paths(camod: &Camod, origin: &Origin) -> String {
    let is_refused = |path: &char| {
        let response = camod.get(&origin.url(&format!("/{path}")));
        match response.status {
            200 => response.assert_png(),
            _ => response.assert_refused(404, BY_RULES),
        }
        response.status != 200
    };
    "abc".chars().filter(is_refused).collect()
}

#[test]
fn sighup_swaps_all_files_or_none() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let first = scratch.write("first", "deny||*||/a");
    let second = scratch.write("second", "");
    let camod = Camod::start(&[
        "--metrics",
        "--filter-ruleset",
        &first,
        "--filter-ruleset",
        &second,
    ]);

    scratch.write("first", "Domain .\nDenyPath /b");
    scratch.write("second", "denny||*||/c");
    camod.signal("HUP");
    assert!(
        camod
            .logged_after("Reload failed")
            .contains("second:1: unknown keyword")
    );
    fs::remove_file(&second).unwrap();
    camod.signal("HUP");
    camod.logged_after("second: cannot read the file");
    assert_eq!(refused_paths(&camod, &origin), "a");
    camod.assert_metrics(&[
        r#"camo_reload_failures_total{what="rules"} 2"#,
        r#"camo_reload_stale{what="rules"} 1"#,
        "camo_rules 1",
    ]);

    scratch.write("second", "robot-id new\nvalid .*[ab]");
    camod.signal("HUP");
    camod.logged_after("Reloaded rules");
    assert_eq!(refused_paths(&camod, &origin), "bc");
    assert_eq!(origin.last_request().header("user-agent"), Some("new"));
    camod.assert_metrics(&[
        r#"camo_reloads_total{what="rules"} 1"#,
        r#"camo_reload_stale{what="rules"} 0"#,
        "camo_rules 2",
    ]);
}

#[test]
fn a_reload_closes_the_idle_connections_to_a_listed_address() {
    let scratch = Scratch::new();
    let kept = Origin::with_png_on("127.0.0.1", None);
    let listed = Origin::with_png_on("127.0.0.2", None);
    let camod = Camod::start(&["--filter-ruleset", &scratch.write("list", "a.test")]);
    for origin in [&kept, &listed] {
        camod.get(&origin.url("/")).assert_png();
    }
    scratch.write("list", "127.0.0.2/31");
    camod.signal("HUP");
    eventually("the close", || listed.open_connections() == 0);
    camod.get(&listed.url("/")).assert_refused(404, BY_RULES);
    assert_eq!(kept.open_connections(), 1);
}

#[test]
fn the_timer_sees_a_swapped_symlink_and_nothing_else() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    // As in a ConfigMap, the versions differ in neither size nor time.
    let publish = |version: &str| {
        fs::create_dir(scratch.path(version)).unwrap();
        let rules = scratch.write(&format!("{version}/rules"), format!("deny||*||/{version}"));
        File::open(rules)
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
        scratch.write(&format!("{version}/keys"), version);
        symlink(version, scratch.path("..next")).unwrap();
        fs::rename(scratch.path("..next"), scratch.path("..data")).unwrap();
    };
    publish("a");
    let link = |name: &str| {
        symlink(format!("..data/{name}"), scratch.path(name)).unwrap();
        scratch.path(name)
    };
    let rules = link("rules");
    let keys = link("keys");
    let camod = Camod::start(&[
        "--reload-interval=5ms",
        "--filter-ruleset",
        &rules,
        "--key-file",
        &keys,
    ]);
    for version in ["b", "c"] {
        publish(version);
        eventually("the new rules", || {
            refused_paths(&camod, &origin) == version
        });
        let signed = sign_with(version, &origin.url("/"));
        eventually("the new key", || {
            camod.request("GET", &signed, &[]).status == 200
        });
    }
    eventually("two reloads", || {
        camod.log().matches("Reloaded rules").count() == 2
    });
}

#[test]
fn a_file_that_is_being_downloaded_lifts_no_rule() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let rules = scratch.write("rules", "deny||*||/a");
    let camod = Camod::start(&["--reload-interval=5ms", "--filter-ruleset", &rules]);
    scratch.write("rules", "");
    camod.logged_after("has been emptied");
    assert_eq!(refused_paths(&camod, &origin), "a");

    camod.signal("HUP");
    camod.logged_after("Reloaded rules");
    assert_eq!(refused_paths(&camod, &origin), "");
    assert_eq!(camod.log().matches("Reload failed").count(), 1);
}

#[test]
fn rules_from_a_pipe_stay_in_force() {
    let origin = Origin::with_png();
    let (output, mut input) = std::io::pipe().unwrap();
    input.write_all(b"Domain .\nDenyPath /a").unwrap();
    drop(input);
    let mut command = clean_command(CAMOD);
    command.arg("--filter-ruleset=/dev/stdin").stdin(output);
    let camod = Camod::launch(command, &[]).ready();
    camod.signal("HUP");
    camod.logged_after("is a pipe");
    assert_eq!(refused_paths(&camod, &origin), "a");
}

#[test]
fn reloads_under_load_fail_no_request_and_open_nothing() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let version = |number| {
        (0..2000)
            .map(|rule| format!("deny||h{number}-{rule}.test\n"))
            .collect::<String>()
            + "deny||*||/b"
    };
    let rules = scratch.write("rules", version(0));
    let camod = Camod::start(&["--reload-interval=5ms", "--filter-ruleset", &rules]);
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let clients = [(); 3].map(|()| {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    assert_eq!(refused_paths(&camod, &origin), "b");
                }
            })
        });
        let writer = scope.spawn(|| {
            for number in 1..=10 {
                let reloads = || camod.log().matches("Reloaded rules").count();
                let before = reloads();
                fs::rename(scratch.write("next", version(number)), &rules).unwrap();
                camod.signal("HUP");
                eventually("a reload", || reloads() > before);
            }
        });
        let outcome = writer.join();
        is_over.store(true, Ordering::Relaxed);
        assert!(outcome.is_ok() && clients.into_iter().all(|client| client.join().is_ok()));
    });
    assert!(!camod.log().contains("Reload failed"));
}

#[test]
fn an_emptied_allow_list_does_not_allow_everything() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let camod = Camod::start(&[
        "--filter-ruleset",
        &scratch.write("rules", "allow||a.test||"),
    ]);
    scratch.write("rules", "");
    camod.reload("would take away the last rule that allows");
    camod.get(&origin.url("/")).assert_refused(404, BY_RULES);
    scratch.write("rules", "# Every host is allowed.");
    camod.reload("Reloaded rules");
    camod.get(&origin.url("/")).assert_png();
}
