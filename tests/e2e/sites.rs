//! `--sites`.

use std::thread;
use std::time::Duration;

use crate::support::*;

const PICKY: &str = "referer = 'https://page.test/'\nuser-agent = 'polite'";

fn with_sites(scratch: &Scratch, text: &str, flags: &[&str]) -> Camod {
    Camod::start(&[&["--sites", &scratch.write("sites.toml", text)], flags].concat())
}

fn pair(response: Vec<u8>) -> [Origin; 2] {
    ["127.0.0.1", "127.0.0.2"].map(|host| Origin::redirecting_or(host, response.clone()))
}

#[test]
fn a_header_goes_only_to_its_own_site_through_any_redirects() {
    let scratch = Scratch::new();
    let [other, picky] = pair(png(&[]));
    let camod = with_sites(&scratch, &site("127.0.0.2", PICKY), &["--user-agent=plain"]);
    let chain = other.to(&picky.to(&other.to(&picky.url("/a"))));
    camod
        .get_with(&chain, &["Referer: https://visitor.test/private"])
        .assert_png();
    for (origin, wanted) in [
        (other, [None, Some("plain")]),
        (picky, [Some("https://page.test/"), Some("polite")]),
    ] {
        assert_eq!(origin.requests().len(), 2);
        for request in origin.requests() {
            assert_eq!(
                ["referer", "user-agent"].map(|name| request.header(name)),
                wanted
            );
        }
    }
}

#[test]
fn the_limit_on_size_is_that_of_the_host_that_sends_the_body() {
    let scratch = Scratch::new();
    let camod = with_sites(
        &scratch,
        &site("127.0.0.2", "max-size = 0"),
        &["--max-size=1"],
    );
    let [small, large] = pair(raw_response(200, &["Content-Type: image/png"], &[0; 2000]));
    assert_eq!(camod.get(&small.to(&large.url("/a"))).status, 200);
    camod
        .get(&large.to(&small.url("/a")))
        .assert_refused(404, "Content length exceeded");
}

#[test]
fn each_hop_has_its_own_sites_timeout_for_its_headers_and_its_body() {
    let scratch = Scratch::new();
    let camod = with_sites(
        &scratch,
        &site("127.0.0.2", "timeout = '1m'"),
        &["--timeout=1s"],
    );
    let slow = Origin::on("127.0.0.2", |request, out| {
        let whole = request
            .target()
            .strip_prefix("/?")
            .map_or(png(&[]), |url| redirect(url, &[]));
        whole.chunks(whole.len() - 1).try_for_each(|piece| {
            thread::sleep(Duration::from_millis(1200));
            out.write_all(piece)
        })
    });
    let quick = Origin::redirecting_or("127.0.0.1", png(&[]));
    camod.get(&quick.to(&slow.url("/a"))).assert_png();
    camod.get(&slow.to(&quick.url("/a"))).assert_png();
    let patient = Origin::redirecting_or("127.0.0.2", png(&[]));
    camod
        .get(&patient.to(&Origin::silent().url("/a")))
        .assert_refused(504, FETCH_ERROR);
}

#[test]
fn a_mistake_stops_a_start_and_leaves_a_running_proxy_its_settings() {
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let camod = with_sites(&scratch, "", &["--metrics"]);
    let path = scratch.write("sites.toml", site("127.0.0.1", PICKY));
    camod.reload("Reloaded sites");
    let check = || run(clean_command(CAMOD).args(["check", "--sites", &path]), b"");
    assert_eq!(check(), Ok(format!("{path}: sites, 1 domain\n")));

    scratch.write("sites.toml", site("127.0.0.1", "referrer = 'x'"));
    camod.reload("Reload failed, keeping the old sites");
    for said in [
        camod.log(),
        check().unwrap_err(),
        Camod::refusal_to_start(&["--sites", &path], &[]),
    ] {
        assert!(
            said.contains("sites.toml:3") && said.contains("did you mean `referer`"),
            "{said}"
        );
    }
    camod.get(&origin.url("/")).assert_png();
    assert_eq!(origin.last_request().header("user-agent"), Some("polite"));
    camod.assert_metrics(&[r#"camo_reload_stale{what="sites"} 1"#]);
}

#[test]
fn the_check_says_when_a_file_needs_a_cache() {
    let scratch = Scratch::new();
    for (floor, size, is_said) in [("1h", "0", true), ("0", "0", false), ("1h", "1MiB", false)] {
        let lines = format!("cache-min-ttl = '{floor}'");
        let path = scratch.write("sites.toml", site("a.test", &lines));
        let words = ["--cache-size", size, "check", "--sites", &path];
        let checked = clean_command(CAMOD).args(words).output().unwrap();
        let said = String::from_utf8_lossy(&checked.stderr);
        assert!(checked.status.success(), "{said}");
        assert_eq!(
            said.contains("with --cache-size"),
            is_said,
            "{floor} {size}"
        );
    }
}
