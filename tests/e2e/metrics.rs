//! `/metrics` and `/debug/vars`.

use std::net::TcpStream;

use crate::support::*;

fn scrape(camod: &Camod) -> String {
    camod.request("GET", "/metrics", &[]).text()
}

#[test]
fn counts_what_go_camo_counts_and_the_reasons() {
    let variables = [
        ("APP_INFO_VERSION", "v\"1"),
        ("APP_INFO_BUILD_DATE", "today"),
    ];
    let camod = Camod::start_with(&["--metrics", "--max-size=1"], &variables);
    let origin = Origin::with_png();
    camod.get(&origin.url("/"));
    camod.request("HEAD", &sign(&origin.url("/")), &[]);
    camod.request("BREW", "/", &[]);
    camod.get(&Origin::breaking_off().url("/"));
    camod.get(&Origin::flooding().0.url("/"));
    camod.get(&Origin::responding(raw_response(200, &[], &[0; 2000])).url("/"));
    camod.get(&Origin::responding(redirect("http://127.0.0.3/", &[])).url("/"));
    camod.assert_metrics(&[
        r#"camo_build_info{buildDate="today",version="v\"1"} 1"#,
        r#"camo_responses_total{code="200",method="get"} 3"#,
        r#"camo_responses_total{code="200",method="head"} 1"#,
        r#"camo_responses_total{code="404",method="get"} 2"#,
        r#"camo_responses_total{code="405",method="unknown"} 1"#,
        r#"camo_response_duration_seconds_count 7"#,
        r#"camo_response_size_bytes_bucket{le="1024"} 7"#,
        r#"camo_response_size_bytes_bucket{le="524288"} 7"#,
        r#"camo_proxy_content_length_exceeded_total 1"#,
        r#"camo_proxy_reponses_failed_total 1"#,
        r#"camo_proxy_reponses_truncated_total 1"#,
        r#"camo_proxy_refusals_total{reason="address"} 1"#,
        r#"camo_proxy_refusals_total{reason="dns"} 0"#,
        r#"camo_proxy_origin_duration_seconds_count 5"#,
    ]);
}

#[test]
fn a_request_is_in_flight_until_its_client_leaves() {
    let camod = Camod::start(&["--metrics", "--timeout=1h"]);
    let silent = Origin::responding(vec![]);
    let mut stream = camod.connect();
    send(&mut stream, "GET", &sign(&silent.url("/")), &[]);
    camod.assert_metrics(&["camo_proxy_requests_in_flight 1"]);
    drop(stream);
    camod.assert_metrics(&[
        "camo_proxy_requests_in_flight 0",
        r#"camo_responses_total{code="499",method="get"} 1"#,
    ]);
}

#[test]
fn promtool_accepts_the_page() {
    if !installed(&["promtool"]) {
        return;
    }
    let camod = Camod::start(&["--metrics", "--cache-size=1MiB"]);
    camod.get(&Origin::with_png().url("/"));
    camod.assert_metrics(&["camo_response_size_bytes_sum 32"]);
    run(
        clean_command("promtool").args(["check", "metrics"]),
        scrape(&camod).as_bytes(),
    )
    .unwrap();
}

#[test]
fn the_manual_and_the_alerts_agree_with_the_page() {
    let scratch = Scratch::new();
    let camod = Camod::start(&[
        "--metrics",
        "--cache-size=1MiB",
        "--robot-db",
        &scratch.path("ledger"),
    ]);
    camod.request("GET", "/healthcheck", &[]);
    camod.assert_metrics(&["camo_response_size_bytes_count 1"]);
    let page = scrape(&camod);
    let names = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let reasons = page
        .split("reason=\"")
        .skip(1)
        .filter_map(|rest| rest.split('"').next());
    for name in names.chain(reasons) {
        assert!(
            include_str!("../../docs/monitoring.md").contains(&format!("`{name}")),
            "{name} is not documented"
        );
    }
    let alerts = include_str!("../../deploy/prometheus/alerts.yml");
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("camo_") || word.starts_with("process_")) {
        assert!(page.contains(&format!("\n{name}")), "{name} is not served");
    }
}

#[test]
fn debug_vars_shows_no_key_and_can_be_turned_off() {
    let page = Camod::start(&["--metrics", "-k", "hush"])
        .request("GET", "/debug/vars", &[])
        .text();
    let values: serde_json::Value = serde_json::from_str(&page).unwrap();
    assert!(values["process_resident_memory_bytes"].as_f64() > Some(1e6) && !page.contains("hush"));
    let camod = Camod::start(&["--metrics", "--no-debug-vars"]);
    camod
        .request("GET", "/debug/vars", &[])
        .assert_refused(403, "Bad Signature");
}

#[test]
fn a_listener_of_their_own_serves_metrics_and_no_images() {
    let camod = Camod::start(&["--metrics", "--metrics-listen", "127.0.0.1:0"]);
    let address = camod.logged_after("metrics server on: tcp:");
    let image = sign(&Origin::with_png().url("/"));
    for (path, apart, main) in [
        ("/metrics", 200, 404),
        ("/debug/vars", 200, 403),
        (&image, 404, 200),
    ] {
        let status =
            Response::request(TcpStream::connect(&address).unwrap(), "GET", path, &[]).status;
        assert_eq!(
            (status, camod.request("GET", path, &[]).status),
            (apart, main),
            "{path}"
        );
    }
}

#[test]
fn the_private_listener_responds_while_clients_hold_every_connection() {
    let flags = [
        "--metrics-listen=127.0.0.1:0",
        "--max-connections=3",
        "--timeout=1h",
    ];
    let camod = Camod::start(&flags);
    let silent = Origin::silent();
    let _clients = [(); 4].map(|()| {
        let mut client = camod.connect();
        send(&mut client, "GET", &sign(&silent.url("/")), &[]);
        client
    });
    eventually("the fetches", || silent.requests().len() == 3);
    let address = camod.logged_after("metrics server on: tcp:");
    // Its own idle connections make way too.
    let _idle = [(); 33].map(|()| TcpStream::connect(&address).unwrap());
    for path in ["/healthcheck", "/metrics"] {
        let probe = TcpStream::connect(&address).unwrap();
        probe.set_read_timeout(Some(TIMEOUT)).unwrap();
        assert_eq!(Response::request(probe, "GET", path, &[]).status, 200);
    }
}
