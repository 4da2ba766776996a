//! The public API, through the example that shows it.

use std::io::{self, BufRead, BufReader};
use std::net::TcpStream;
use std::thread;

use camod::{Key, ProxyService, Rules};
use http::Request;
use hyper::service::Service;
use tokio::runtime::Builder;
use url::Url;

use crate::support::*;

#[allow(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/embed.rs"]
mod example;

/// The example, for one image. It runs until the tests end.
struct Site(Url);

impl Site {
    fn start(rules: &str, image: &str, flags: &[&str]) -> Self {
        let scratch = Scratch::new();
        let words = [&[&*scratch.write("rules", rules), image], flags]
            .concat()
            .join("\n");
        let (printed, out) = io::pipe().unwrap();
        thread::spawn(move || {
            let runtime = tokio::runtime::Runtime::new().unwrap();
            let words: Vec<_> = words.lines().collect();
            let outcome = runtime.block_on(example::run(KEY, &words, out));
            outcome.unwrap();
        });
        let first_line = BufReader::new(printed).lines().next().unwrap().unwrap();
        Self(first_line.parse().unwrap())
    }

    fn get(&self, path: &str) -> Response {
        let stream = TcpStream::connect(self.0.authority()).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Response::request(stream, "GET", path, &[])
    }
}

fn service(keys: &[&str], flags: &[&str]) -> Result<ProxyService, camod::Error> {
    let keys = keys.iter().map(|key| Key::new(key).unwrap());
    ProxyService::new(keys, Rules::default(), flags)
}

async fn status(service: &ProxyService, request: http::request::Builder) -> u16 {
    let response = service.call(request.body(()).unwrap()).await;
    response.unwrap().status().as_u16()
}

/// Loopback never goes through an egress proxy, so the variables of the tests do not matter.
const OPEN: [&str; 2] = ["--allow-network", "127.0.0.1"];
const RULES: &str = "deny||127.0.0.1||/secret/*";

#[test]
fn the_example_serves_its_image_and_keeps_every_check() {
    let origin = Origin::with_png();
    let flags = [&OPEN[..], &["-H", "X-Site: 1", "--metrics"]].concat();
    let site = Site::start(RULES, &origin.url("/a.png"), &flags);
    let response = site.get(site.0.path());
    response.assert_png();
    assert_eq!(response.header("x-site"), Some("1"));
    assert_eq!(response.header("x-content-type-options"), Some("nosniff"));

    site.get(&sign_with("other", &origin.url("/a.png")))
        .assert_refused(403, "Bad Signature");
    site.get(&sign(&origin.url("/secret/a.png")))
        .assert_refused(404, BY_RULES);
    assert_eq!(origin.requests().len(), 1);
    let metrics = site.get("/metrics").text();
    assert!(metrics.contains(r#"camo_proxy_refusals_total{reason="rules"} 1"#));
    assert!(metrics.contains("\ncamo_rules 1\n"));
}

#[test]
fn a_service_is_guarded_by_default() {
    let origin = Origin::with_png();
    let site = Site::start(RULES, &origin.url("/a.png"), &[]);
    site.get(site.0.path()).assert_refused(404, FETCH_ERROR);
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_service_aborts_a_cut_body() {
    let origin = Origin::breaking_off();
    let site = Site::start(RULES, &origin.url("/a.png"), &OPEN);
    let response = site.get(site.0.path());
    assert_eq!((response.status, response.is_whole), (200, false));
}

#[test]
fn a_service_ends_a_response_at_the_transfer_timeout() {
    let trickling = Origin::trickling();
    let silent = Origin::silent();
    let flags = [&OPEN[..], &["--transfer-timeout=500ms", "--timeout=0"]].concat();
    let site = Site::start(RULES, &trickling.url("/"), &flags);
    let response = site.get(site.0.path());
    assert_eq!((response.status, response.is_whole), (200, false));
    site.get(&sign(&silent.url("/")))
        .assert_refused(504, FETCH_ERROR);
}

#[test]
fn a_service_outlives_a_runtime_and_takes_its_connections_to_the_next() {
    let origin = Origin::responding(raw_response(404, &[], b""));
    let service = service(&[KEY], &OPEN).unwrap();
    let runtimes = [Builder::new_multi_thread, Builder::new_current_thread];
    let start = |number: usize| runtimes[number % 2]().enable_all().build().unwrap();
    let lasting = start(0);
    for number in 0..6 {
        for runtime in [&start(number), &lasting] {
            let request = Request::get(sign(&origin.url(&format!("/{}", origin.requests().len()))));
            assert_eq!(runtime.block_on(status(&service, request)), 404);
        }
    }
    assert_eq!((origin.requests().len(), origin.connections()), (12, 1));
}

#[tokio::test]
async fn a_service_takes_each_of_its_keys_and_needs_one() {
    let origin = Origin::with_png();
    let service_of_two = service(&["new", "old"], &OPEN).unwrap();
    for (key, wanted) in [("new", 200), ("old", 200), ("other", 403)] {
        let request = Request::get(sign_with(key, &origin.url("/")));
        assert_eq!(status(&service_of_two, request).await, wanted, "{key}");
    }
    let error = service(&[], &[]).unwrap_err();
    assert_eq!(error.to_string(), "a service needs at least one key");
}

#[tokio::test]
async fn a_peer_of_unknown_address_is_no_trusted_proxy() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let rules = scratch.write("robots", "allow address 192.0.2.1");
    let robots = ["--robot-restrict=*", "--robot-rules", &rules];
    let flags = [&OPEN[..], &robots, &["--trusted-proxy=127.0.0.1"]].concat();
    let unknown = service(&[KEY], &flags).unwrap();
    let trusted = unknown.for_client([127, 0, 0, 1].into());
    for (service, wanted) in [(trusted, 200), (unknown, 403)] {
        let request = Request::get(sign(&origin.url("/")))
            .header("user-agent", "Googlebot/2.1")
            .header("x-forwarded-for", "192.0.2.1");
        assert_eq!(status(&service, request).await, wanted);
    }
}

#[test]
fn a_flag_that_a_service_would_ignore_is_refused() {
    let build = |flags: &[&str]| service(&[KEY], flags);
    for (flags, wanted) in [
        (&["--listen", ":1"][..], "--listen is for the camod binary"),
        (&["--filter-ruleset", "a"], "--filter-ruleset is for"),
        (&["--write-timeout", "1s"], "--write-timeout is for"),
        (&["--help"], "--help is for"),
        (&["check"], "check is for"),
        (
            &["--timeout", "soon"],
            "invalid value 'soon' for '--timeout",
        ),
    ] {
        let message = build(flags).unwrap_err().to_string();
        assert!(message.contains(wanted), "{message}");
    }
    build(&[
        "--max-size=1",
        "--no-sniff=false",
        "--memory=64MiB",
        "--cache-size=1MiB",
        "--robot-restrict=*",
    ])
    .unwrap();
}

#[test]
fn rules_load_judge_and_explain() {
    let capek = concat!(env!("CARGO_MANIFEST_DIR"), "/rulesets/capek.txt");
    let scratch = Scratch::new();
    let rules = Rules::load([capek, &scratch.write("empty", "")]).unwrap();
    let judged = rules.judge("http://A.example.com/x.png?SESSION=1#top");
    assert_eq!(judged.unwrap(), "http://a.example.com/x.png");
    let refusal = rules.judge("http://b.example/").unwrap_err().to_string();
    assert!(refusal.contains("capek.txt"), "{refusal}");
    assert!(
        rules
            .warnings()
            .any(|warning| warning.ends_with("the file holds no rules"))
    );

    let error = Rules::load([scratch.write("bad", "deny|s|a.example||\ndenny|s|b.example||")]);
    assert!(error.unwrap_err().to_string().contains("bad:2"));
}

#[test]
fn a_shared_fetch_that_the_proxy_cancels_is_not_the_origins_fault() {
    let flags = [
        "--cache-size=1MiB",
        "--transfer-timeout=0",
        "--explain-errors",
    ];
    let service = service(&[KEY], &[&OPEN[..], &flags].concat()).unwrap();
    let request = Request::get(sign(&Origin::silent().url("/")));
    let mut response = service.call(request.body(()).unwrap());
    let runtime = || Builder::new_current_thread().enable_all().build().unwrap();
    // The fetch is a task of this runtime, and ends with it.
    runtime().block_on(async {
        tokio::select! {
            _ = &mut response => panic!("the origin has responded"),
            () = tokio::task::yield_now() => {}
        }
    });
    let response = runtime().block_on(response).unwrap();
    assert_eq!(response.status(), 503);
    assert_eq!(
        response.headers()["proxy-status"],
        r#"camod; error=proxy_internal_error; details="the proxy cancelled the shared fetch""#
    );
}

#[test]
fn a_service_takes_a_file_of_sites() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let sites = scratch.write("sites.toml", site("127.0.0.1", "user-agent = 'own'"));
    let site = Site::start(
        RULES,
        &origin.url("/"),
        &[OPEN, ["--sites", &sites]].concat(),
    );
    site.get(site.0.path()).assert_png();
    assert_eq!(origin.last_request().header("user-agent"), Some("own"));
}
