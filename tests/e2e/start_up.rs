//! Flags, variables, and what the operator is told.

use crate::support::*;

#[test]
fn says_how_many_rules_it_loaded() {
    let example = |name| {
        format!(
            "--filter-ruleset={}/rulesets/{name}",
            env!("CARGO_MANIFEST_DIR")
        )
    };
    let camod = Camod::start(&[
        &example("example.txt"),
        &example("allow-list.txt"),
        "--no-log-ts",
    ]);
    let first_line = camod
        .log()
        .lines()
        .find(|line| line.contains("Loaded"))
        .unwrap()
        .to_owned();
    assert_eq!(
        first_line,
        r#"level="I" msg="Loaded 15 rules" allow="3" deny="12""#
    );
}

#[test]
fn the_command_line_wins_then_our_variable_then_go_camos() {
    let origin = Origin::with_png();
    for (flags, ours, wanted) in [
        (&["-k", "first", "--key=-a,b"][..], "ours", "-a,b"),
        (&[], "ours", "ours"),
        (&[], "", KEY),
    ] {
        let camod = Camod::start_with(flags, &[("CAMOD_KEY", ours)]);
        let accepts = |key: &&str| {
            camod
                .request("GET", &sign_with(key, &origin.url("/")), &[])
                .status
                == 200
        };
        assert_eq!(
            ["first", "-a,b", "ours", KEY]
                .into_iter()
                .filter(accepts)
                .collect::<Vec<_>>(),
            [wanted]
        );
    }
}

#[test]
fn go_camos_variables_and_spellings_work() {
    let variables = [
        ("GOCAMO_XFWD_FOR", "true"),
        ("GOCAMO_NO_FK", "1"),
        ("GOCAMO_NO_BK", "false"),
        ("GOCAMO_USER_AGENT", "bücher/1"),
        ("GOCAMO_HEADER", "X-A: ä\\, b,X-B: 2"),
        ("GOCAMO_TIMEOUT", ""),
        ("GOCAMO_DENY_NETWORK", "127.0.0.1"),
    ];
    let flags = [
        "--no-fk=false",
        "--filter-ruleset=",
        "--max-size-redirect=",
        "--readtimeout=0",
    ];
    let camod = Camod::start_with(&flags, &variables);
    let origin = Origin::with_png();
    let response = camod.get_with(&origin.url("/"), &["X-Forwarded-For: 192.0.2.1"]);
    assert_eq!(
        (response.header("x-a"), response.header("connection")),
        (Some("ä, b"), None)
    );
    let request = origin.last_request();
    let sent = ["x-forwarded-for", "user-agent", "connection"].map(|name| request.header(name));
    assert_eq!(sent, [Some("192.0.2.1"), Some("bücher/1"), None]);
}

#[test]
fn a_bad_flag_is_named_with_a_good_example() {
    for (flag, value, example) in [
        ("--timeout", "4", "1m30s"),
        ("--max-size", "5 megs", "20MiB"),
        ("--max-size", "18446744073709551615", "20MiB"),
        ("--max-redirects", "-1", "such as 3"),
        ("--listen", "8080", ":8080"),
        ("--listen", "", ":8080"),
        ("--allow-network", "10/8", "192.0.2.0/24"),
        ("--header", "no colon", "X-Frame-Options: DENY"),
        ("--server-name", "a\nb", "camod"),
        ("--max-size-redirect", "site.test/a", "https://"),
        ("--no-fk", "maybe", "true or false"),
    ] {
        let message = Camod::refusal_to_start(&[&format!("{flag}={value}")], &[]);
        assert!(
            message.contains(flag) && message.contains(example),
            "{message}"
        );
    }
}

#[test]
fn a_mistyped_launch_line_neither_guesses_a_key_nor_shows_one() {
    for flags in [
        ["-k", "--metrics"],
        ["--key=", "hush"],
        ["-key", "hush"],
        ["--kye", "hush"],
    ] {
        assert!(
            !Camod::refusal_to_start(&flags, &[]).contains("hush"),
            "{flags:?}"
        );
    }
}

#[test]
fn other_causes_are_named() {
    let scratch = Scratch::new();
    let occupant = Origin::with_png();
    let bad = scratch.write("bad.txt", "no certificate");
    let missing = scratch.path("missing");
    let folder = scratch.path("");
    let taken = occupant.address.to_string();
    for (variable, value, wanted) in [
        ("GOCAMO_HMAC", "", &["no key", "--key"][..]),
        ("GOCAMO_TIMEOUT", "soon", &["--timeout", "GOCAMO_TIMEOUT"]),
        ("CAMOD_LISTEN", &taken, &[&taken, "in use"]),
        (
            "CAMOD_FILTER_RULESET",
            &missing,
            &[&missing, "No such file"],
        ),
        ("CAMOD_FILTER_RULESET", &folder, &[&folder, "directory"]),
        (
            "SSL_CERT_FILE",
            &missing,
            &["SSL_CERT_FILE", "No such file"],
        ),
        ("SSL_CERT_FILE", &bad, &[&bad, "no PEM certificate"]),
        ("SSL_CERT_DIR", &missing, &["SSL_CERT_DIR", "No such file"]),
        ("SSL_CERT_DIR", &folder, &["no CA certificates"]),
    ] {
        let message = Camod::refusal_to_start(&[], &[(variable, value)]);
        assert!(
            wanted.iter().all(|part| message.contains(part)),
            "{message}"
        );
    }
}

#[test]
fn help_and_version_need_no_key_and_show_none() {
    for (flag, wanted) in [
        ("--help", "--filter-ruleset"),
        ("-V", "camod 0."),
        ("-VV", "MIT License"),
    ] {
        for key in ["", "hush-hush"] {
            let mut command = clean_command(CAMOD);
            let output = command.arg(flag).env("CAMOD_KEY", key).output().unwrap();
            let text = String::from_utf8(output.stdout).unwrap();
            assert!(
                output.status.success() && text.contains(wanted) && !text.contains("hush"),
                "{text}"
            );
        }
    }
}
