//! Fetching by name: what the guard and the rules make of a name's addresses and its full name.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use hickory_proto::rr::RecordType;
use http::{HeaderValue, Request};

use super::name_server::Behaviour::{Addresses, Missing, ServerFailure, Silent, Slow};
use super::name_server::NameServer;
use crate::admission::Admission;
use crate::cache::{self, Asked, Cache};
use crate::files::{ReloadTrigger, Reloadable};
use crate::freshness;
use crate::headers::AllowedTypes;
use crate::memory::Memory;
use crate::net::Capacity;
use crate::refusal::Refusal;
use crate::rules::{Loader, RuleFile};
use crate::sites::{self, Sites};
use crate::telemetry::RequestRecord;
use crate::upstream::egress::Egress;
use crate::upstream::{Fetched, Fetcher, Settings, System, Via, Wanted};

/// Listens at an address. Port 0 is one that the other loopback hosts have free too, for a second origin.
fn listen((host, port): (&str, u16)) -> TcpListener {
    loop {
        let listener = TcpListener::bind((host, port)).unwrap();
        let chosen = listener.local_addr().unwrap().port();
        let is_free = |other| other == host || TcpListener::bind((other, chosen)).is_ok();
        if port != 0 || ["127.0.0.2", "127.0.0.3"].into_iter().all(is_free) {
            return listener;
        }
    }
}

/// An origin with an empty image. Gives its port, and the count of its connections.
fn origin(address: (&str, u16)) -> (u16, Arc<AtomicUsize>) {
    let listener = listen(address);
    let port = listener.local_addr().unwrap().port();
    let connections = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&connections);
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            counter.fetch_add(1, Relaxed);
            thread::spawn(move || {
                let response =
                    b"HTTP/1.1 200 OK\r\nContent-Type: image/png\r\nCache-Control: max-age=60\r\nContent-Length: 0\r\n\r\n";
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                lines
                    .filter(String::is_empty)
                    .try_for_each(|_| (&stream).write_all(response))
            });
        }
    });
    (port, connections)
}

/// A fetcher that may dial 127.0.0.1, 127.0.0.2 and ::1, under the rules in the file `rules`.
fn fetcher(server: &NameServer, http_proxy: Option<String>) -> Fetcher {
    let path = server.write("rules", "deny||nothing.test||");
    let on_trial = format!("report-only:{}", server.write("trial", "").display());
    let files = [RuleFile::named(&path), RuleFile::named(on_trial.as_ref())];
    let load = move || Ok(Loader::default().load(&files).ok().unwrap().0);
    let admission = Admission {
        rules: Reloadable::load(vec![path], load).unwrap(),
        ..Admission::open_to(&["127.0.0.1", "127.0.0.2", "::1"])
    };
    let settings = Settings {
        max_redirects: 3,
        max_requests: None,
        keep_alive: true,
        allowed_types: AllowedTypes::default(),
        sniff: false,
        logs_failures: false,
    };
    let system = System {
        capacity: Capacity::of(1024, 1),
        memory: Memory::default(),
        egress: Egress::from_variables(|name| match name {
            "HTTP_PROXY" => http_proxy.clone(),
            _ => None,
        })
        .unwrap(),
        dns: server.files(),
        roots: Vec::new(),
    };
    let mut sites = sites::Settings::default();
    sites.flags.timeout = Some(Duration::from_secs(20));
    let sites = Sites::load(sites).unwrap().into();
    let via = Via::Named(HeaderValue::from_static("camod"));
    Fetcher::new(settings, via, admission.into(), sites, system, None, None).unwrap()
}

fn reload(server: &NameServer, fetcher: &Fetcher, rules: &str) {
    server.write("rules", rules);
    fetcher
        .admission
        .rules
        .reload(ReloadTrigger::Signal)
        .unwrap()
        .unwrap();
}

async fn fetch(fetcher: &Fetcher, host: &str, port: u16) -> Result<Fetched, Refusal> {
    let target = fetcher
        .admission
        .sign_and_admit(&format!("http://{host}:{port}/"))?;
    fetcher.fetch(Wanted::whole(&target), None).await
}

#[tokio::test]
async fn a_name_with_only_refused_addresses_is_not_dialled() {
    let server = NameServer::start(|_, _| Addresses("127.0.0.3 ::ffff:127.0.0.3", 60));
    let fetcher = fetcher(&server, None);
    let (port, connections) = origin(("127.0.0.3", 0));
    let refusal = fetch(&fetcher, "img.test", port).await.err();
    assert_eq!(refusal, Some(Refusal::Address([127, 0, 0, 3].into())));
    assert_eq!(connections.load(Relaxed), 0);
}

#[tokio::test]
async fn a_refused_address_and_a_dead_one_are_skipped() {
    let server = NameServer::start(|_, _| Addresses("127.0.0.3 127.0.0.2 ::1 127.0.0.1", 60));
    let (port, permitted) = origin(("127.0.0.1", 0));
    let (_, refused) = origin(("127.0.0.3", port));
    fetch(&fetcher(&server, None), "img.test", port)
        .await
        .unwrap();
    assert_eq!([permitted.load(Relaxed), refused.load(Relaxed)], [1, 0]);
}

#[tokio::test]
async fn behind_an_egress_proxy_one_refused_address_refuses_a_name() {
    let server = NameServer::start(|name, kind| match (name, kind) {
        ("good.test", _) => Addresses("127.0.0.1 127.0.0.2", 60),
        ("mixed.example.com", _) => Addresses("127.0.0.1 127.0.0.3", 60),
        ("half.example.com", RecordType::AAAA) => Silent,
        ("slow.example.com", _) => Slow("127.0.0.3"),
        ("late.example.com", RecordType::A) => Slow("127.0.0.3"),
        ("late.example.com", _) => Addresses("::1", 60),
        ("api.prod", _) => Missing(60),
        _ => Addresses("127.0.0.3", 60),
    });
    server.write("resolv.conf", "nameserver 127.0.0.1\nsearch svc.cluster");
    let (port, connections) = origin(("127.0.0.3", 0));
    let fetcher = fetcher(&server, Some(format!("proxy.test:{port}")));
    for host in [
        "grafana",
        "api.prod",
        "inside.example.com",
        "mixed.example.com",
        "half.example.com",
        "slow.example.com",
        "late.example.com",
    ] {
        let refusal = fetch(&fetcher, host, 80).await.err();
        assert_eq!(
            refusal,
            Some(Refusal::Address([127, 0, 0, 3].into())),
            "{host}"
        );
    }
    assert_eq!(connections.load(Relaxed), 0);

    // The proxy's own name may lead to a private address.
    fetch(&fetcher, "good.test", 80).await.unwrap();
    // The open connection spares no check.
    reload(&server, &fetcher, "127.0.0.2");
    let refusal = fetch(&fetcher, "good.test", 80).await.err();
    assert!(matches!(refusal, Some(Refusal::Rules(_))));
    assert_eq!(connections.load(Relaxed), 1);
}

#[tokio::test]
async fn a_name_that_does_not_resolve_goes_to_an_egress_proxy_only_under_a_public_suffix() {
    for outside in [|| Missing(60), || ServerFailure, || Silent] {
        let server = NameServer::start(move |_, _| outside());
        // No request could wait for all of this.
        server.write("resolv.conf", "nameserver 127.0.0.1\noptions timeout:30");
        let (port, _) = origin(("127.0.0.3", 0));
        let fetcher = fetcher(&server, Some(format!("127.0.0.3:{port}")));
        for host in ["img.example.com", "a.example.co.uk.", "s3.amazonaws.com"] {
            fetch(&fetcher, host, 80).await.unwrap();
        }
        for host in [
            "grafana",
            "app",
            "app.",
            "db.internal",
            "api.default.svc.cluster.local",
            "router.home.arpa",
        ] {
            let refusal = fetch(&fetcher, host, 80).await.err();
            assert!(matches!(refusal, Some(Refusal::Dns(_))), "{host}");
        }
        server
            .edit("hosts", "127.0.0.3 files.corp.example.com")
            .await;
        let refusal = fetch(&fetcher, "files.corp.example.com", 80).await.err();
        assert_eq!(refusal, Some(Refusal::Address([127, 0, 0, 3].into())));
    }
}

#[tokio::test]
async fn a_posters_silent_name_does_not_end_the_wait_for_others() {
    let server = NameServer::start(|name, _| match name {
        "silent.example.com" => Silent,
        "slow.example.com" => Slow("127.0.0.3"),
        _ => Missing(60),
    });
    let (port, _) = origin(("127.0.0.3", 0));
    let fetcher = fetcher(&server, Some(format!("127.0.0.3:{port}")));
    fetch(&fetcher, "silent.example.com", 80).await.unwrap();
    let refusal = fetch(&fetcher, "slow.example.com", 80).await.err();
    assert_eq!(refusal, Some(Refusal::Address([127, 0, 0, 3].into())));
}

#[tokio::test]
async fn an_egress_proxys_name_follows_ndots() {
    let server = NameServer::start(|name, _| match name {
        "squid.tools.svc.cluster" => Addresses("127.0.0.3", 60),
        _ => Addresses("127.0.0.2", 60),
    });
    server.write(
        "resolv.conf",
        "nameserver 127.0.0.1\nsearch svc.cluster\noptions ndots:5",
    );
    let (port, service) = origin(("127.0.0.3", 0));
    let (_, namesake) = origin(("127.0.0.2", port));
    let fetcher = fetcher(&server, Some(format!("me:secret@squid.tools:{port}")));
    fetch(&fetcher, "img.test", 80).await.unwrap();
    assert_eq!([service.load(Relaxed), namesake.load(Relaxed)], [1, 0]);
}

#[tokio::test]
async fn a_slow_family_is_waited_for_if_the_other_is_dead_or_refused() {
    let server = NameServer::start(|name, kind| match (name, kind) {
        (_, RecordType::A) => Slow("127.0.0.1"),
        ("dead.test", _) => Addresses("::ffff:127.0.0.2", 60),
        _ => Addresses("::ffff:127.0.0.3", 60),
    });
    let (port, connections) = origin(("127.0.0.1", 0));
    let fetcher = fetcher(&server, None);
    for host in ["dead.test", "refused.test"] {
        fetch(&fetcher, host, port).await.unwrap();
        // The whole answer has replaced the half.
        server.take_asked();
        fetch(&fetcher, host, origin(("127.0.0.1", 0)).0)
            .await
            .unwrap();
        assert_eq!(server.take_asked(), [""; 0]);
    }
    assert_eq!(connections.load(Relaxed), 2);
}

#[tokio::test]
async fn a_busy_origin_follows_its_name_and_outlasts_a_failing_name_server() {
    static HAS_MOVED: AtomicBool = AtomicBool::new(false);
    let server = NameServer::start(|name, _| match (name, HAS_MOVED.load(Relaxed)) {
        ("moving.test", true) => Addresses("127.0.0.2", 1),
        ("failing.test", true) => ServerFailure,
        _ => Addresses("127.0.0.1", 1),
    });
    let (port, old) = origin(("127.0.0.1", 0));
    let (_, new) = origin(("127.0.0.2", port));
    let fetcher = fetcher(&server, None);
    let mut rounds_after_the_move = 0;
    for _ in 0..400 {
        for host in ["steady.test", "failing.test", "moving.test"] {
            fetch(&fetcher, host, port).await.unwrap();
        }
        HAS_MOVED.store(true, Relaxed);
        rounds_after_the_move += new.load(Relaxed);
        if rounds_after_the_move > 3 {
            break;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert_eq!([old.load(Relaxed), new.load(Relaxed)], [3, 1]);
}

#[tokio::test]
async fn an_origin_that_is_asked_less_often_than_its_ttl_follows_its_name_too() {
    let has_moved = AtomicBool::new(false);
    let server = NameServer::start(move |_, kind| match kind {
        RecordType::A if !has_moved.swap(true, Relaxed) => Addresses("127.0.0.1", 0),
        _ => Addresses("127.0.0.2", 0),
    });
    let (port, _) = origin(("127.0.0.1", 0));
    let (_, new) = origin(("127.0.0.2", port));
    let fetcher = fetcher(&server, None);
    for pause in [0, 1200, 1500] {
        tokio::time::sleep(Duration::from_millis(pause)).await;
        fetch(&fetcher, "img.test", port).await.unwrap();
    }
    assert_eq!(new.load(Relaxed), 1);
}

#[tokio::test]
async fn a_dead_or_refused_address_keeps_its_cause_if_the_other_family_never_comes() {
    let server = NameServer::start(|name, kind| match (name, kind) {
        (_, RecordType::AAAA) => Silent,
        ("dead.test", _) => Addresses("127.0.0.2", 60),
        _ => Addresses("127.0.0.3", 60),
    });
    server.write("resolv.conf", "nameserver 127.0.0.1\noptions timeout:30");
    let fetcher = fetcher(&server, None);
    let (port, _) = origin(("127.0.0.1", 0));
    let outcomes = tokio::join!(
        fetch(&fetcher, "dead.test", port),
        fetch(&fetcher, "refused.test", port)
    );
    assert!(matches!(
        outcomes,
        (Err(Refusal::Connect(..)), Err(Refusal::Address(_)))
    ));
}

#[tokio::test]
async fn two_names_of_one_address_share_no_connection() {
    let server = NameServer::start(|_, _| Addresses("127.0.0.1", 60));
    let fetcher = fetcher(&server, None);
    let (port, connections) = origin(("127.0.0.1", 0));
    for host in ["a.test", "b.test", "a.test", "B.test"] {
        fetch(&fetcher, host, port).await.unwrap();
    }
    assert_eq!(connections.load(Relaxed), 2);
}

#[tokio::test]
async fn deny_rules_judge_a_full_name_on_a_pooled_connection_and_before_a_dial() {
    let server = NameServer::start(|name, _| {
        if name.ends_with(".corp.example") {
            Addresses("127.0.0.1", 60)
        } else {
            Missing(60)
        }
    });
    server.write("resolv.conf", "nameserver 127.0.0.1\nsearch corp.example");
    let fetcher = fetcher(&server, None);
    let (port, connections) = origin(("127.0.0.1", 0));
    let response = fetch(&fetcher, "files", port).await.unwrap();
    assert!(response.hops.last.peer.full_name.is_some());

    reload(&server, &fetcher, "deny|s|corp.example||");
    for host in ["files", "wiki"] {
        assert!(matches!(
            fetch(&fetcher, host, port).await,
            Err(Refusal::Rules(_))
        ));
    }
    assert_eq!(connections.load(Relaxed), 1);
}

#[tokio::test]
async fn a_listed_address_is_neither_dialled_nor_used_from_the_pool() {
    let server = NameServer::start(|name, _| match name {
        "both.test" => Addresses("127.0.0.1 127.0.0.2", 60),
        _ => Addresses("127.0.0.1", 60),
    });
    let fetcher = fetcher(&server, None);
    let (port, listed) = origin(("127.0.0.1", 0));
    let (_, other) = origin(("127.0.0.2", port));
    for host in ["pooled.test", "both.test"] {
        fetch(&fetcher, host, port).await.unwrap();
    }
    let before = listed.load(Relaxed);

    reload(&server, &fetcher, "127.0.0.0/31");
    for host in ["pooled.test", "new.test"] {
        assert!(matches!(
            fetch(&fetcher, host, port).await,
            Err(Refusal::Rules(_))
        ));
    }
    fetch(&fetcher, "both.test", port).await.unwrap();
    assert_eq!([listed.load(Relaxed), other.load(Relaxed)], [before, 1]);
}

#[tokio::test]
async fn a_reload_ends_the_cached_responses_of_a_listed_address_alone() {
    let server = NameServer::start(|_, _| Addresses("127.0.0.1", 60));
    let fetcher = Arc::new(fetcher(&server, None));
    let (port, _) = origin(("127.0.0.1", 0));
    let settings = cache::Settings {
        max_size: Some(1 << 20),
        max_object: Some(1 << 10),
    };
    let cache = Cache::new(
        Some(settings),
        freshness::Settings::default(),
        "camod",
        Arc::clone(&fetcher),
        None,
    )
    .unwrap();
    let target = fetcher
        .admission
        .sign_and_admit(&format!("http://a.test:{port}/"));
    let target = target.unwrap();
    let (request, ()) = Request::new(()).into_parts();
    let is_hit = async || {
        let response = cache
            .respond(
                Asked::of(&request),
                Wanted::whole(&target),
                &mut RequestRecord::default(),
            )
            .await?;
        Ok(response.response.headers()["cache-status"]
            .to_str()
            .unwrap()
            .contains("hit"))
    };
    assert_eq!(is_hit().await, Ok(false));
    reload(&server, &fetcher, "127.0.0.2");
    assert_eq!(is_hit().await, Ok(true));
    reload(&server, &fetcher, "127.0.0.1");
    assert!(matches!(is_hit().await, Err(Refusal::Rules(_))));
}

#[tokio::test]
async fn a_trial_objects_to_a_name_only_if_it_lists_all_of_its_addresses() {
    let server = NameServer::start(|_, _| Addresses("127.0.0.1 127.0.0.2", 60));
    let fetcher = fetcher(&server, None);
    let (port, _) = origin(("127.0.0.1", 0));
    // The first fetch of a name dials, and the others may find its connection.
    for (name, listed, objects) in [
        ("a", "127.0.0.0/30", true),
        ("a", "127.0.0.1", false),
        ("a", "127.0.0.0/30", true),
        ("b", "127.0.0.1", false),
    ] {
        server.write("trial", listed);
        reload(&server, &fetcher, "");
        let target = fetcher
            .admission
            .sign_and_admit(&format!("http://{name}.test:{port}/"));
        let target = target.unwrap();
        assert!(fetcher.fetch(Wanted::whole(&target), None).await.is_ok());
        assert_eq!(
            target.trial().unwrap().get().is_some(),
            objects,
            "{name} {listed}"
        );
    }
}
