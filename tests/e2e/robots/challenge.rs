//! What the challenge's script does is tested in Chromium.

use super::*;

const NAVIGATION: &str = "Sec-Fetch-Dest: document";

fn pass_in(page: &Response) -> String {
    assert_eq!(
        (
            page.status,
            page.header("content-type"),
            page.header("cache-control")
        ),
        (403, Some("text/html; charset=utf-8"), Some("no-store"))
    );
    let text = page.text();
    let backwards = text
        .split("data-pass=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap();
    format!(
        "Cookie: other=1; {}",
        backwards.chars().rev().collect::<String>()
    )
}

#[test]
fn only_a_browser_outside_a_page_is_challenged() {
    let origin = Origin::with_png();
    let camod = behind_a_proxy(&[
        "--robot-restrict=*.gif",
        "--robot-challenge",
        "-H",
        "Content-Security-Policy: sandbox",
    ]);
    let restricted = origin.url("/a.gif");
    let page = camod.get_with(&restricted, &[BROWSER, NAVIGATION]);
    pass_in(&page);
    assert!(
        page.header("content-security-policy")
            .unwrap()
            .contains("script-src 'sha256-")
    );
    assert_eq!((page.header("set-cookie"), origin.connections()), (None, 0));

    for client in [
        &[BROWSER, "Sec-Fetch-Dest: image"][..],
        &[BROWSER, "Accept: image/webp,*/*"],
        &[
            "User-Agent: Mozilla/4.0 (compatible; ms-office)",
            "Accept: */*",
        ],
        &[],
    ] {
        let image = camod.get_with(&restricted, client);
        image.assert_png();
        assert_eq!(image.header("content-security-policy"), Some("sandbox"));
    }
    camod
        .get_with(&origin.url("/a.png"), &[BROWSER, NAVIGATION])
        .assert_png();
    camod
        .get_with(&restricted, &[ROBOT, "Sec-Fetch-Dest: image"])
        .assert_forbidden();
}

#[test]
fn a_pass_holds_for_one_browser_at_one_address_and_stays_with_us() {
    let origin = Origin::with_png();
    let camod = behind_a_proxy(&["--robot-restrict=*", "--robot-challenge"]);
    let get = |client: &[&str]| camod.get_with(&origin.url("/"), &[client, &[NAVIGATION]].concat());
    let pass = pass_in(&get(&[BROWSER, HERE]));
    get(&[BROWSER, HERE, &pass]).assert_png();
    assert_eq!(origin.last_request().header("cookie"), None);

    pass_in(&get(&[BROWSER, THERE, &pass]));
    pass_in(&get(&[&BROWSER.replace("150", "151"), HERE, &pass]));
    get(&[ROBOT, HERE, &pass]).assert_forbidden();
}
