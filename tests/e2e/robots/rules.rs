//! The rules about agents and addresses.

use super::*;

#[test]
fn each_client_is_judged_by_its_first_rule_and_shown_only_that() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let rules = "allow agent friendlybot\nallow address 192.0.2.0/24\ndisallow address 203.0.113.7\ndisallow agent *\n";
    let camod = behind_a_proxy(&[
        "--robot-restrict=*",
        "--robot-rules",
        &scratch.write("rules", rules),
    ]);
    for (client, is_allowed) in [
        ([FRIEND, THERE], true),
        ([ROBOT, HERE], true),
        ([BROWSER, THERE], true),
        ([ROBOT, THERE], false),
        (["User-Agent: EvilBot\tAllow: / <b>", THERE], false),
        ([BROWSER, "X-Forwarded-For: 203.0.113.7"], false),
    ] {
        let status = camod.get_with(&origin.url("/"), &client).status;
        assert_eq!(status, if is_allowed { 200 } else { 403 }, "{client:?}");

        let page = camod.request("GET", "/robots.txt", &client);
        let everything = if is_allowed { "" } else { "Disallow: /\n" };
        let trap = camod.trap_of(&client);
        assert_eq!(
            page.text(),
            format!("User-agent: *\n{everything}Disallow: {trap}\n")
        );
        assert_eq!(
            ["vary", "cache-control", "content-type"].map(|name| page.header(name).unwrap()),
            ["User-Agent", "no-store", "text/plain; charset=utf-8"]
        );
    }
}

#[test]
fn a_published_robots_txt_keeps_out_the_agents_that_it_names() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let published = scratch.write(
        "robots.txt",
        "User-agent: HungryBot\nUser-agent: Moz\nDisallow: /\n",
    );
    let camod = behind_a_proxy(&["--robot-rules", &published]);
    camod
        .get_with(&origin.url("/"), &["User-Agent: HungryBot/1.0"])
        .assert_forbidden();
    camod.get_with(&origin.url("/"), &[BROWSER]).assert_png();
}

#[test]
fn a_bad_file_stops_the_start_but_not_a_running_proxy() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let utf16 = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let rules = scratch.write("rules", utf16("\u{feff}disallow agent *\r\n"));
    let camod = behind_a_proxy(&["--robot-rules", &rules, "--reload-interval=20ms"]);

    scratch.write("rules", "allow agent *\nalow agent x\n");
    camod.assert_metrics(&[r#"camo_reload_stale{what="robot_rules"} 1"#]);
    camod
        .get_with(&origin.url("/"), &[ROBOT])
        .assert_forbidden();
    let complaint = Camod::refusal_to_start(&["--robot-rules", &rules], &[]);
    assert!(
        complaint.contains("rules:2:1") && complaint.contains("did you mean `allow`?"),
        "{complaint}"
    );

    scratch.write("rules", "allow agent *\n");
    eventually("the new rules", || {
        camod.get_with(&origin.url("/"), &[ROBOT]).status == 200
    });
}

#[test]
fn check_validates_the_files_and_judges_agents() {
    let scratch = Scratch::new();
    scratch.write("rules", "allow agent friend\ndisallow agent *\n");
    scratch.write("good", "a\n");
    scratch.write("bad", "a\n*.gif\n");
    let check = |words: &str| {
        let mut command = clean_command(CAMOD);
        let output = command
            .arg("check")
            .args(words.split(' '))
            .current_dir(scratch.path(""))
            .output()
            .unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    assert_eq!(
        check("--robot-rules rules --robot-exception good"),
        (
            0,
            "rules: robot rules, 2 rules\ngood: robot exceptions, 1 rule\n".into()
        )
    );
    assert_eq!(
        check("--robot-rules rules --agent curl/9 --agent Dalvik/2"),
        (
            1,
            "curl/9  # a robot, disallowed by the rule at rules:2\nDalvik/2  # a reader\n".into()
        )
    );
    let (code, complaint) = check("--robot-exception bad");
    assert!(code == 2 && complaint.contains("bad:2:1"), "{complaint}");
}

#[test]
fn a_published_name_refuses_no_person() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let list = "User-agent: Code\nUser-agent: Trae\nUser-agent: Mozilla\nUser-agent: Chrome\nDisallow: /\ndisallow agent Banned";
    let camod = Camod::start(&["--robot-rules", &scratch.write("robots.txt", list)]);
    let browser = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/150.0";
    for (agent, status) in [
        (format!("{browser} Code/1.1 Electron/39.0"), 200),
        ("Trae/2 CFNetwork/3900.1 Darwin/26.0.0".into(), 200),
        ("Code/1.1".into(), 403),
        (browser.into(), 200),
        (format!("{browser} Trae/1.0"), 200),
        (
            format!("{browser} Code/1.1 Electron/39.0 (+https://a.test/bot)"),
            403,
        ),
        (format!("{browser} Banned/1.1 Electron/39.0"), 403),
    ] {
        assert_eq!(
            camod
                .get_with(&origin.url("/"), &[&format!("User-Agent: {agent}")])
                .status,
            status,
            "{agent}"
        );
    }
}
