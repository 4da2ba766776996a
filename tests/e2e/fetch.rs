//! `camod fetch`.

use std::fs;
use std::process::Command;

use camod::{Key, Shape};
use serde_json::Value;

use crate::support::*;

/// A `camod` with no key, which may dial 127.0.0.1 alone.
fn camod(words: &[&str]) -> Command {
    let mut command = clean_command(CAMOD);
    command.env("CAMOD_ALLOW_NETWORK", "127.0.0.1").args(words);
    command
}

/// The exit status, and all that was printed.
fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn fetch(words: &[&str]) -> (i32, String) {
    outcome(camod(&["fetch"]).args(words))
}

#[track_caller]
fn assert_says((code, said): (i32, String), wanted_code: i32, parts: &[&str]) {
    let mut rest = said.as_str();
    for part in parts {
        rest = rest
            .split_once(part)
            .unwrap_or_else(|| panic!("no {part} in its place:\n{said}"))
            .1;
    }
    assert_eq!(code, wanted_code, "{said}");
}

fn troubled() -> Origin {
    Origin::new(|request, out| {
        let typed = |label: &str, body: &[u8]| {
            raw_response(200, &[&format!("Content-Type: {label}")], body)
        };
        out.write_all(&match request.target() {
            "/loop" => redirect("/loop", &[]),
            "/inward" => redirect("http://127.0.0.3/", &[]),
            "/video" => typed("video/mp4", b"film"),
            "/sound" => typed(
                "application/octet-stream",
                b"ID3\x04\0\0\0\0\0\0 and a song",
            ),
            "/mislabelled" => typed("text/plain", PNG),
            "/page" => typed("text/html", b"<p>"),
            "/large" => typed("image/png", &[0; 3000]),
            "/silent" => Vec::new(),
            "/cut" => {
                return out
                    .write_all(&[CHUNKED_PNG, &chunk(PNG)].concat())
                    .and_then(|()| hang_up());
            }
            "/" => png(&[]),
            status => raw_response(status.trim_start_matches('/').parse().unwrap(), &[], b""),
        })
    })
}

#[test]
fn it_tells_each_step_of_a_signed_url() {
    let scratch = Scratch::new();
    let certificate = Certificate::new("127.0.0.1");
    let secure = Origin::over(Some(&certificate), |_, out| {
        out.write_all(&raw_response(200, &["Content-Type: text/plain"], PNG))
    });
    let origin = Origin::responding(redirect(&secure.url("/b"), &[]));
    let rules = scratch.write("rules", "# ours\nallow||127.0.0.1||\n");
    let pasted = format!("https://camo.test/img{}", sign(&origin.url("/a")));
    let mut command = camod(&["--key", KEY, "fetch", "--filter-ruleset", &rules, &pasted]);
    assert_says(
        outcome(command.env("SSL_CERT_FILE", &certificate.file)),
        0,
        &[
            " ms  signature  valid",
            "--path-prefix /img",
            &origin.url("/a"),
            "rules:2: allow||127.0.0.1||",
            "127.0.0.1 is opened by --allow-network",
            &origin.address.to_string(),
            "302 Found",
            &secure.url("/b"),
            "TLS 1.3",
            "200 OK",
            "text/plain",
            "served as image/png",
            &format!("{} bytes", PNG.len()),
            "Served in",
        ],
    );
}

#[test]
fn it_takes_every_way_to_paste_a_signed_url_and_fetches_none_that_is_wrong() {
    let origin = Origin::with_png();
    let sign = |shape| Key::new(KEY).unwrap().sign(origin.url("/"), shape);
    let hex = sign(Shape::Hex);
    for (pasted, code, said) in [
        (hex[1..].to_owned(), 0, "Served"),
        (
            format!(" <https://camo.test{hex}/a.png#top>\n"),
            0,
            "Served",
        ),
        (
            format!("camo.test/a/b{}", sign(Shape::Base64)),
            0,
            "--path-prefix /a/b\n",
        ),
        (
            format!("/camo{}", sign(Shape::QuerySha256)),
            0,
            "--path-prefix /camo\n",
        ),
        (
            format!("https://camo.test{}", sign_with("other", &origin.url("/"))),
            1,
            "the signature is wrong",
        ),
        (
            format!("https://camo.test{}", &hex[..hex.len() - 1]),
            1,
            "cannot be decoded",
        ),
        (format!("https://camo.test/{}", &hex[2..]), 1, "damaged"),
        ("/camo/abc/def".into(), 1, "no such route"),
        ("cat.png".into(), 2, "expected an image's URL"),
    ] {
        assert_says(fetch(&["--key", KEY, &pasted]), code, &[said]);
    }
    assert_says(fetch(&[&hex]), 2, &["no key", &origin.url("/")]);
    assert_eq!(origin.requests().len(), 4);
}

#[test]
fn it_names_the_flag_that_mends_a_refusal_and_the_status_that_the_proxy_gives() {
    let origin = troubled();
    for (path, flag, advice) in [
        ("/loop", "--no-bk", "--max-redirects from 10"),
        ("/inward", "--no-bk", "--allow-network 127.0.0.3"),
        (
            "/",
            "--deny-network=127.0.0.0/8",
            "--deny-network closes it",
        ),
        ("/video", "--no-bk", "--allow-content-video"),
        ("/sound", "--no-bk", "--allow-content-audio"),
        ("/mislabelled", "--no-sniff", "without --no-sniff"),
        ("/page", "--no-bk", "web page"),
        ("/large", "--max-size=1", "--max-size 3 or more"),
        ("/silent", "--timeout=200ms", "--timeout from 200ms"),
        (
            "/silent",
            "--transfer-timeout=200ms",
            "--transfer-timeout from 200ms",
        ),
        ("/403", "--no-bk", "--user-agent"),
        ("/429", "--no-bk", "--user-agent"),
    ] {
        let served = Camod::start(&[flag]).get(&origin.url(path));
        let client_gets = format!(
            "a client gets {} \"{}\"",
            served.status,
            served.text().trim()
        );
        assert_says(
            fetch(&[flag, &origin.url(path)]),
            1,
            &["Not served: ", &client_gets, advice],
        );
    }
    assert_says(
        fetch(&[&origin.url("/cut")]),
        1,
        &["a body that breaks off"],
    );
    assert_says(
        fetch(&[&origin.url("/304")]),
        1,
        &["the origin answered 304"],
    );
    assert_says(
        fetch(&[&origin.url("/large")]),
        0,
        &["does not start like an image"],
    );
    assert_says(
        fetch(&[&origin.url(&"/a".repeat(40_000))]),
        1,
        &["longer than 8,192"],
    );
}

#[test]
fn it_reads_the_servers_settings_and_touches_neither_a_listener_nor_the_ledger() {
    let origin = troubled();
    let scratch = Scratch::new();
    let taken = origin.address.to_string();
    let mut command = camod(&[
        "--max-size=1",
        "fetch",
        "--listen",
        &taken,
        "--robot-restrict=*",
        "--cache-size=1MiB",
    ]);
    command
        .env("CAMOD_ROBOT_DB", scratch.path("ledger"))
        .env("GOCAMO_USER_AGENT", "ours");
    assert_says(
        outcome(command.args(["--max-size=9", &origin.url("/large")])),
        0,
        &["Served"],
    );
    assert_eq!(origin.last_request().header("user-agent"), Some("ours"));
    assert!(!fs::exists(scratch.path("ledger")).unwrap());
    for words in [
        &[][..],
        &["--timeout=soon", "/a/b"],
        &["--filter-ruleset=missing", "/a/b"],
    ] {
        assert_says(fetch(words), 2, &["error"]);
    }
}

#[test]
fn in_a_container_it_takes_the_flags_and_variables_of_the_main_process() {
    let kinds = ["--pid", "--fork", "--mount-proc", "--kill-child"];
    let Some(mut unshare) = in_namespaces(&kinds) else {
        return;
    };
    let origin = troubled();
    let scratch = Scratch::new();
    let script = r#"(until "$0" healthcheck; do sleep 0.1; done; "$0" fetch "$1"; kill 1) &
        CAMOD_KEY=$2 CAMOD_SOCKET_LISTEN=$3 exec "$0" --listen= --allow-network=127.0.0.1 --max-size=1"#;
    let arguments = [
        CAMOD,
        &sign(&origin.url("/large")),
        KEY,
        &scratch.path("socket"),
    ];
    let ended = outcome(unshare.args(["sh", "-c", script]).args(arguments));
    assert_says(ended, 0, &["signature  valid", "--max-size 3"]);
}

#[test]
fn it_shows_no_secret_and_no_control_character() {
    let hostile = Origin::responding(raw_response(
        200,
        &["Content-Type: a/\u{9b}2J\u{202e}\t"],
        b"",
    ));
    let origin = Origin::responding(redirect(
        &hostile.url("/").replace("//", "//you:s3cret@"),
        &[],
    ));
    let url = origin.url("/").replace("//", "//me:s3cret@");
    for pasted in [
        sign(&url),
        sign_with("other", &url),
        url.clone(),
        url.replace("127.0.0.1", "[bad"),
    ] {
        for flags in [
            &["--json"][..],
            &["--allow-credential-urls"],
            &["--allow-credential-urls", "--json"],
        ] {
            let (code, said) = outcome(camod(&["fetch", "--key", KEY, &pasted]).args(flags));
            let is_plain = said.chars().all(|c| c == '\n' || matches!(c, ' '..='~'));
            assert!(code == 1 && is_plain, "{said}");
            assert!(
                [KEY, "s3cret", &hex::encode("s3cret")]
                    .iter()
                    .all(|secret| !said.contains(secret)),
                "{said}"
            );
        }
    }
    assert_eq!(hostile.requests().len(), 4);
}

#[test]
fn json_holds_the_verdict_and_the_steps() {
    let origin = troubled();
    let json =
        |path| serde_json::from_str::<Value>(&fetch(&["--json", &origin.url(path)]).1).unwrap();
    let good = json("/");
    let bad = json("/inward");
    assert!(
        good["served"] == true && good["bytes"] == PNG.len() && good["content_type"] == "image/png",
        "{good}"
    );
    assert!(
        bad["served"] == false && bad["status"] == 404 && bad["reason"] == "address",
        "{bad}"
    );
    let last = bad["steps"].as_array().unwrap().last().unwrap();
    assert!(
        last["step"] == "guard" && last["permitted"] == false && last["seconds"].is_f64(),
        "{last}"
    );
}

#[test]
fn output_is_replaced_only_by_a_whole_body() {
    let origin = troubled();
    let scratch = Scratch::new();
    let file = scratch.write("image", "older");
    for (path, code, content) in [
        ("/404", 1, &b"older"[..]),
        ("/cut", 1, b"older"),
        ("/", 0, PNG),
    ] {
        assert_eq!(fetch(&["--output", &file, &origin.url(path)]).0, code);
        assert_eq!(fs::read(&file).unwrap(), content);
        assert_eq!(fs::read_dir(scratch.path("")).unwrap().count(), 1);
    }
    for bad in [
        &scratch.path("no/folder"),
        &scratch.path(""),
        "/dev/full",
        "-",
    ] {
        assert_says(
            fetch(&["--output", bad, &origin.url("/")]),
            2,
            &["--output"],
        );
    }
}

#[test]
fn its_lines_for_the_file_of_sites_mend_the_image() {
    let scratch = Scratch::new();
    let front = Origin::redirecting_or("127.0.0.1", Vec::new());
    let picky = Origin::on("127.0.0.2", |request, out| {
        std::thread::sleep(std::time::Duration::from_millis(1500));
        let status = request.header("referer").map_or(403, |_| 200);
        out.write_all(&raw_response(
            status,
            &["Content-Type: image/png"],
            &[0; 3000],
        ))
    });
    let url = front.to(&picky.url("/a"));
    let mut lines = site("a.test", "max-size = 0");
    let fetch = |lines: &str| {
        let sites = scratch.write("sites.toml", lines);
        fetch(&[
            "--allow-network=127.0.0.0/30",
            "--timeout=1s",
            "--max-size=1",
            "--sites",
            &sites,
            &url,
        ])
    };
    for key in ["timeout = ", "referer = ", "max-size = 3"] {
        let (code, said) = fetch(&lines);
        let advised = &said[said.find("[[site]]").expect(&said)..];
        assert!(
            code == 1 && advised.contains("[\"127.0.0.2\"]") && advised.contains(key),
            "{said}"
        );
        lines += advised;
    }
    assert_says(
        fetch(&lines),
        0,
        &[
            "redirect",
            "site",
            "timeout = \"20s\", from",
            "sites.toml:6",
            "Served",
        ],
    );
    assert_says(
        fetch(&lines.replace("size = 3", "size = 2")),
        1,
        &["It needs 3 or more in place of max-size = 2"],
    );
}

#[test]
fn an_entity_and_a_loop_through_a_namesake_are_pointed_out() {
    let origin = Origin::with_png();
    assert_says(
        fetch(&[&origin.url("/?a&amp;b")]),
        0,
        &["Served", "`&amp;`"],
    );
    let theirs = Camod::start(&[]);
    let url = sign(&format!(
        "http://{}{}",
        theirs.address,
        sign(&origin.url("/"))
    ));
    assert_says(
        fetch(&["--key", KEY, &url]),
        1,
        &["404", "another site's with the same --server-name"],
    );
    assert_says(
        fetch(&["--key", KEY, "--server-name=ours", &url]),
        0,
        &["Served"],
    );
    let (_, said) = fetch(&[&format!("http://{}/missing", theirs.address)]);
    assert!(said.contains("no image at this URL"), "{said}");
}

#[test]
fn a_size_for_a_body_of_unknown_length_is_called_a_guess() {
    let head = b"HTTP/1.0 200 OK\r\nContent-Type: image/png\r\n\r\n";
    let origin = Origin::responding([head, &[0; 9000][..]].concat());
    assert_says(
        fetch(&["--max-size=1", &origin.url("/")]),
        1,
        &[
            "before it broke off",
            "a limit of 0 shows its size",
            "max-size = 4  # a guess",
        ],
    );
}

#[test]
fn the_download_of_a_list_is_no_step_of_the_fetch() {
    let list = Origin::responding(raw_response(200, &[], b"0.0.0.0 blocked.test\n"));
    let origin = Origin::with_png();
    let (code, said) = fetch(&["--filter-ruleset", &list.url("/hosts"), &origin.url("/")]);
    assert_eq!(code, 0, "{said}");
    assert_eq!(said.matches(" connect ").count(), 1, "{said}");
}
