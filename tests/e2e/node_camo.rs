//! In place of node camo.

use crate::support::*;

/// The variables of a deployment whose only key is `CAMO_KEY`.
fn deployment<'a>(more: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
    [&[("GOCAMO_HMAC", ""), ("CAMO_KEY", KEY)], more].concat()
}

/// `/N` takes N redirects, and `/size/N` has N bytes.
fn origin() -> Origin {
    Origin::new(|request, out| {
        let (kind, number) = request.target().rsplit_once('/').unwrap();
        out.write_all(&match (kind, number.parse::<usize>().unwrap()) {
            ("/size", size) => raw_response(200, &["Content-Type: image/png"], &vec![0; size]),
            (_, 0) => png(&[]),
            (_, hops) => redirect(&format!("/{}", hops - 1), &[]),
        })
    })
}

#[test]
fn its_defaults_and_variables_hold_beneath_camods_own() {
    let origin = origin();
    let limits = [("CAMO_LENGTH_LIMIT", "40"), ("CAMO_MAX_REDIRECTS", "1")];
    let overruled = [limits[0], limits[1], ("GOCAMO_MAX_REDIRECTS", "2")];
    for (flags, variables, size, hops) in [
        (&[][..], &[][..], 5 << 20, 4),
        (&[], &limits, 40, 1),
        (&["--max-size=1"], &overruled, 1024, 2),
    ] {
        let camod = Camod::start_with(flags, &deployment(variables));
        let paths = [
            format!("/size/{size}"),
            format!("/size/{}", size + 1),
            format!("/{hops}"),
            format!("/{}", hops + 1),
        ];
        assert_eq!(
            paths.map(|path| camod.get(&origin.url(&path)).status),
            [200, 404, 200, 404]
        );
        assert_eq!(origin.last_request().header("connection"), Some("close"));
    }
}

#[test]
fn its_headers_timeout_and_logging_carry_over() {
    let origin = origin();
    let silent = Origin::silent();
    let variables = deployment(&[
        ("CAMO_HEADER_VIA", "Our Proxy 1.0"),
        ("CAMO_HOSTNAME", "camo-1"),
        ("CAMO_TIMING_ALLOW_ORIGIN", "https://a.test, https://b.test"),
        ("CAMO_KEEP_ALIVE", "true"),
        ("CAMO_LOGGING_ENABLED", "debug"),
        ("CAMO_SOCKET_TIMEOUT", "1.5"),
    ]);
    let camod = Camod::start_with(&["-H", "X-Frame-Options: sameorigin"], &variables);
    let response = camod.get(&origin.url("/0"));
    assert_eq!(
        ["camo-host", "timing-allow-origin", "x-frame-options"].map(|name| response.header(name)),
        ["camo-1", "https://a.test, https://b.test", "sameorigin"].map(Some)
    );
    let sent = origin.last_request();
    assert_eq!(
        ["via", "user-agent", "connection"].map(|name| sent.header(name)),
        [Some("Our Proxy 1.0"), Some("Our Proxy 1.0"), None]
    );
    camod.logged_after("built outgoing request");
    let mut fetch = clean_command(CAMOD);
    fetch
        .args([
            "fetch",
            "--allow-network=127.0.0.1",
            &sign(&silent.url("/")),
        ])
        .envs(variables);
    assert!(
        String::from_utf8(fetch.output().unwrap().stdout)
            .unwrap()
            .contains("--timeout from 1.5s")
    );
}

#[test]
fn port_is_where_healthcheck_and_status_are() {
    let camod = Camod::start(&["--shutdown-delay=1m"]);
    let (_, port) = camod.address.split_once(':').unwrap();
    let mut healthcheck = clean_command(CAMOD);
    healthcheck
        .arg("healthcheck")
        .envs(deployment(&[("PORT", port)]));
    assert_eq!(run(&mut healthcheck, b""), Ok(String::new()));
    assert_eq!(camod.request("GET", "/status", &[]).text(), "ok");
    camod.signal("TERM");
    eventually("it drains", || {
        camod.request("GET", "/status", &[]).status == 503
    });
}

#[test]
fn beside_another_key_none_of_its_variables_counts() {
    let origin = origin();
    let camod = Camod::start_with(&[], &[("CAMO_KEY", "old"), ("CAMO_LENGTH_LIMIT", "1")]);
    camod.get(&origin.url("/0")).assert_png();
    assert_eq!(
        camod
            .request("GET", &sign_with("old", &origin.url("/0")), &[])
            .status,
        403
    );
    assert!(
        camod
            .log()
            .contains("CAMO_KEY and node camo's other variables are ignored")
    );
}

#[test]
fn its_built_in_key_and_bad_values_stop_the_start() {
    for (variable, cause) in [
        (("CAMO_KEY", ""), "no key"),
        (("CAMO_KEY", "0x24FEEDFACEDEADBEEFCAFE"), "built-in key"),
        (("CAMO_KEY", "0x24FEEDFACEDEADBEEFCAFE\n"), "built-in key"),
        (("CAMO_LENGTH_LIMIT", "0"), "CAMO_LENGTH_LIMIT"),
        (("CAMO_LENGTH_LIMIT", "5MB"), "CAMO_LENGTH_LIMIT"),
        (("CAMO_SOCKET_TIMEOUT", "1m"), "CAMO_SOCKET_TIMEOUT"),
        (("CAMO_HOSTNAME", "a\nb"), "CAMO_HOSTNAME"),
    ] {
        let complaint = Camod::refusal_to_start(&[], &deployment(&[variable]));
        assert!(complaint.contains(cause), "{complaint}");
    }
}

#[test]
fn url_tool_signs_with_its_key() {
    let mut url_tool = clean_command(env!("CARGO_BIN_EXE_url-tool"));
    url_tool
        .args(["encode", "http://a.test/"])
        .envs(deployment(&[]));
    assert_eq!(run(&mut url_tool, b""), Ok(sign("http://a.test/") + "\n"));
}
