//! `report-only:` files, and reloads that would lift all rules.

use super::*;

#[test]
fn a_trial_refuses_nothing_and_tells_what_it_would_refuse_in_force() {
    let urls = ["a.test", "a.test/ok", "b.test", "c.test/x", "d.test"].map(url);
    for in_force in [
        ("", "deny||d.test||"),
        ("", "allow||a.test||\nallow||c.test||"),
        ("except:", "a.test/ok"),
    ] {
        for tried in [
            "a.test\n||c.test/x\n@@||c.test^",
            "deny||a.test||",
            "allow||b.test||",
            "valid .*\ninvalid .*x\nuser-agent x",
        ] {
            let load = |files: &[_]| load_prefixed(files).unwrap().0;
            let without = load(&[in_force]);
            let with = load(&[("", tried), in_force]);
            let on_trial = load(&[("report-only:", tried), in_force]);
            assert_eq!(
                (on_trial.rule_count(), on_trial.user_agent()),
                (without.rule_count(), None)
            );
            for url in &urls {
                let is_accepted = without.judge(url).is_ok();
                assert_eq!(on_trial.judge(url).is_ok(), is_accepted);
                let said = on_trial.explain_trial(url);
                assert!(
                    !is_accepted || said.is_some() == with.judge(url).is_err(),
                    "{url} {tried}"
                );
                assert!(said.is_none_or(|said| said.contains("rules.txt")));
            }
        }
    }
}

#[test]
fn only_an_empty_file_that_had_the_last_allow_rule_fails_a_reload() {
    const ALLOW: &str = "allow||a.test||";
    for (old, new, is_taken) in [
        ([ALLOW, "b.test"], ["", "b.test"], false),
        ([ALLOW, ALLOW], [" \n\n", "# none"], false),
        (
            ["valid http://a.test/.*", "valid .*"],
            ["", "valid .*"],
            false,
        ),
        ([ALLOW, ""], ["# none", ""], true),
        ([ALLOW, ALLOW], ["", ALLOW], true),
        ([ALLOW, "b.test"], [ALLOW, ""], true),
    ] {
        let [before, after] =
            [old, new].map(|files| load_all(&files.map(str::as_bytes)).unwrap().0);
        assert_eq!(
            before.check_successor(&after).is_ok(),
            is_taken,
            "{old:?} {new:?}"
        );
    }
}
