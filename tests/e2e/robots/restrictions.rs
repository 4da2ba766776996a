//! The targets that robots may not have.

use super::*;

#[test]
fn a_restricted_target_is_for_people_and_is_not_fetched_for_robots() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let exceptions = scratch.write("exceptions", "# for previews\n/release/.*\\.gif$\n/büro/\n");
    let camod = behind_a_proxy(&[
        "--robot-restrict",
        "127.0.0.1/big/*, *.gif",
        "--robot-exception",
        &exceptions,
    ]);
    for path in ["/big/a.png", "/a.GIF?b", "/release/a.gif?b"] {
        camod
            .get_with(&origin.url(path), &[ROBOT])
            .assert_forbidden();
    }
    assert_eq!(origin.connections(), 0);
    for path in ["/small/a.png", "/release/a.gif", "/big/büro/a"] {
        camod.get_with(&origin.url(path), &[ROBOT]).assert_png();
    }
    for client in [
        &[BROWSER][..],
        &["User-Agent: Chat/1 CFNetwork/1 Darwin/1"],
        &[],
    ] {
        camod
            .get_with(&origin.url("/big/a.png"), client)
            .assert_png();
    }
    camod.assert_metrics(&[r#"camo_proxy_refusals_total{reason="robot_restricted"} 3"#]);
}

#[test]
fn a_type_or_a_redirect_can_show_that_a_target_is_restricted() {
    let origin = Origin::new(|request, out| {
        out.write_all(&match request.target() {
            "/hop" => redirect("/big/a.png", &[]),
            "/film" | "/trailer" => raw_response(200, &["Content-Type: Video/MP4"], b"film"),
            "/song" => raw_response(200, &["Content-Type: audio/ogg"], b"song"),
            _ => png(&[]),
        })
    });
    let scratch = Scratch::new();
    let camod = Camod::start(&[
        "--allow-content-video",
        "--allow-content-audio",
        "--robot-restrict=video,*/big/*",
        "--robot-exception",
        &scratch.write("exceptions", "trailer"),
    ]);
    for (path, status) in [
        ("/hop", 403),
        ("/film", 403),
        ("/trailer", 200),
        ("/song", 200),
        ("/video", 200),
    ] {
        let statuses =
            [ROBOT, BROWSER].map(|agent| camod.get_with(&origin.url(path), &[agent]).status);
        assert_eq!(statuses, [status, 200], "{path}");
    }
}

#[test]
fn robots_txt_says_to_stay_out_only_if_nothing_is_left() {
    let scratch = Scratch::new();
    let exceptions = scratch.write("exceptions", "# none yet\n");
    let camod = Camod::start(&["--robot-restrict=*", "--robot-exception", &exceptions]);
    let says_to_stay_out = |agent| camod.robots_txt(&[agent]).contains("Disallow: /\n");
    assert_eq!([ROBOT, BROWSER].map(says_to_stay_out), [true, false]);

    scratch.write("exceptions", "logo");
    camod.signal("HUP");
    camod.logged_after("Reloaded robot exceptions");
    assert!(!says_to_stay_out(ROBOT));
}

#[test]
fn an_entry_that_could_never_match_stops_the_start() {
    for entry in ["image/gif", "https://big.example/*", "vidoe"] {
        let complaint =
            Camod::refusal_to_start(&["--robot-restrict", &format!("video,{entry}")], &[]);
        assert!(
            complaint.contains(&format!("'{entry}' for '--robot-restrict")),
            "{complaint}"
        );
    }
}
