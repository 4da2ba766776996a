//! The cache among the other stages.

use super::*;

fn with_hops() -> Origin {
    Origin::new(|request, out| {
        let host = request.header("host").unwrap();
        out.write_all(&match request.target() {
            "/lasting" => redirect("/big/a.png", &[FRESH]),
            "/passing" => redirect("/big/a.png", &[]),
            "/login" => redirect(&format!("http://me:pw@{host}/a.png"), &[FRESH]),
            _ => png(&["Cache-Control: public, max-age=600"]),
        })
    })
}

#[test]
fn passing_redirects_and_credentials_keep_a_response_out() {
    let origin = with_hops();
    let camod = caching(&["--allow-credential-urls"]);
    for (url, source) in [
        (origin.url("/lasting"), "hit"),
        (origin.url("/passing"), "fwd=uri-miss"),
        (origin.url("/login"), "fwd=uri-miss"),
        (
            origin.url("/a.png").replace("//", "//me:pw@"),
            "fwd=uri-miss",
        ),
    ] {
        camod.get(&url).assert_png();
        assert_eq!(camod.get(&url).source(), source, "{url}");
    }
    camod.assert_metrics(&["camo_cache_entries 1"]);
}

#[test]
fn signature_rules_and_robots_are_checked_before_a_stored_response() {
    let origin = with_hops();
    let scratch = Scratch::new();
    let rules = scratch.write("rules", "# none\n");
    let camod = caching(&["--filter-ruleset", &rules, "--robot-restrict=*/big/*"]);
    let direct = origin.url("/big/a.png");
    let redirected = origin.url("/lasting");
    let other = origin.url("/a.png");
    for url in [&direct, &redirected, &other] {
        camod.get(url).assert_png();
    }
    camod
        .request("GET", &sign_with("another key", &other), &[])
        .assert_refused(403, "Bad Signature");
    for url in [&direct, &redirected] {
        camod
            .get_with(url, &["User-Agent: ExampleBot"])
            .assert_refused(403, "Forbidden");
    }
    assert_eq!(origin.requests().len(), 4);

    scratch.write("rules", "deny||127.0.0.1||/big/*\n");
    camod.signal("HUP");
    camod.logged_after("Reloaded rules");
    camod.get(&direct).assert_refused(404, BY_RULES);
    camod.get(&redirected).assert_refused(404, FETCH_ERROR);
    assert_eq!(camod.get(&other).source(), "hit");
}

#[test]
fn a_reload_judges_each_hop_of_an_entry_again_with_no_fetch() {
    let last = Origin::responding_on("127.0.0.2", png(&[FRESH]));
    let first = Origin::responding(redirect(&last.url("/a.png"), &[FRESH]));
    let scratch = Scratch::new();
    let url = first.url("/");
    for (rules, outcome, fetches) in [
        ("deny||other.example||\n", Ok("hit"), 0),
        ("deny||127.0.0.2||/a.png\n", Err(404), 1),
        ("127.0.0.2\n", Err(404), 1),
        (
            "replace /a.png /b.png\nvalid .*\n",
            Ok("fwd=uri-miss; stored"),
            1,
        ),
    ] {
        let camod = caching(&["--filter-ruleset", &scratch.write("rules", "# none\n")]);
        camod.get(&url).assert_png();
        let before = first.requests().len();
        scratch.write("rules", rules);
        camod.signal("HUP");
        camod.logged_after("Reloaded rules");
        let response = camod.get(&url);
        let seen = match response.status {
            200 => Ok(response.source()),
            status => Err(status),
        };
        assert_eq!(
            (seen, first.requests().len() - before),
            (outcome, fetches),
            "{rules}"
        );
    }
}
