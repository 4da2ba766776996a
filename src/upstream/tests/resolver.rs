//! The resolver, against a name server on loopback. No address that it finds is dialled.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hickory_proto::rr::RecordType;
use tokio::task::JoinSet;
use tokio::time;

use super::name_server::Behaviour::{
    self, Addresses, Bare, ByEdns, Forged, Lame, Missing, ServerFailure, Silent, Slow, Truncated,
};
use super::name_server::{NameServer, let_pass};
use crate::memory::Memory;
use crate::net::{Capacity, DescriptorBudget};
use crate::upstream::UpstreamMetrics;
use crate::upstream::dns::NameKind::{self, Confidential, Configured, Target};
use crate::upstream::dns::Resolver;

const NOT_KNOWN: &str = "Name or service not known";
const TEMPORARY: &str = "Temporary failure in name resolution";
/// Addresses of both families. No machine has a route to the second, since it lacks a zone.
const DUAL_STACK: &str = "127.0.0.9 fe80::9";
const GOOD: Behaviour = Addresses(DUAL_STACK, 60);
const FORMAT_ERROR: u8 = 1;
const NOT_IMPLEMENTED: u8 = 4;
const REFUSED: u8 = 5;

fn resolver(server: &NameServer) -> (Arc<Resolver>, UpstreamMetrics) {
    let descriptors = DescriptorBudget::new(Capacity::of(1024, 1));
    let metrics = UpstreamMetrics::new(None).unwrap();
    let resolver = Resolver::new(server.files(), &descriptors, &Memory::default(), &metrics);
    (resolver, metrics)
}

/// The addresses and any full name, or else the last part of the cause.
async fn look_up(resolver: &Arc<Resolver>, name: &str) -> String {
    look_up_as(resolver, name, Target).await
}

async fn look_up_as(resolver: &Arc<Resolver>, name: &str, kind: NameKind) -> String {
    match resolver.resolve(name, kind).await {
        Ok(found) => {
            let addresses = found.addresses.iter().map(ToString::to_string);
            let full_name = found.full_name.as_deref().map(String::from);
            addresses.chain(full_name).collect::<Vec<_>>().join(" ")
        }
        Err(cause) => cause.to_string().rsplit(": ").next().unwrap().into(),
    }
}

#[tokio::test]
async fn a_name_is_kept_for_its_ttl_within_bounds() {
    let server = NameServer::start(|name, _| match name {
        "minute.test" => Addresses("2001:db8::1 192.0.2.1", 60),
        "week.test" => Addresses("192.0.2.2", 604_800),
        _ => Missing(604_800),
    });
    let (resolver, metrics) = resolver(&server);
    for (name, found, kept, expired) in [
        ("minute.test", "192.0.2.1 2001:db8::1", 40, 60),
        ("week.test", "192.0.2.2", 3500, 3600),
        ("missing.test", NOT_KNOWN, 0, 5),
    ] {
        for (seconds, queries) in [(0, 1), (kept, 0), (expired - kept, 1)] {
            let_pass(seconds).await;
            assert_eq!(look_up(&resolver, name).await, found);
            assert_eq!(server.take_asked().len(), queries, "{name} {seconds}");
        }
    }
    assert_eq!([metrics.dns_hits.get(), metrics.dns_misses.get()], [3, 6]);
}

#[tokio::test]
async fn ten_thousand_names_are_kept_and_concurrent_look_ups_share_a_query() {
    let server = NameServer::start(|_, _| Addresses("192.0.2.1", 3600));
    server.write("resolv.conf", "nameserver 127.0.0.1\noptions no-aaaa");
    let (resolver, metrics) = resolver(&server);
    for name in (0..10_000)
        .cycle()
        .take(20_000)
        .map(|number| format!("n{number}.test"))
    {
        let (one, other) = tokio::join!(
            resolver.resolve(&name, Target),
            resolver.resolve(&name, Target)
        );
        assert_eq!(one.unwrap(), other.unwrap());
    }
    assert_eq!(metrics.dns_misses.get(), 10_000);
}

#[tokio::test]
async fn a_name_is_asked_for_as_it_is_before_any_search_domain() {
    let server = NameServer::start(|name, _| match name {
        "img.test" | "img.test.a.example" => Addresses("192.0.2.1", 60),
        "files.b.example" => Addresses("192.0.2.2", 60),
        "mail.test" => Addresses("", 60),
        _ => Missing(60),
    });
    server.write(
        "resolv.conf",
        "nameserver 127.0.0.1\nsearch a.example B.example.\noptions ndots:5",
    );
    let (resolver, _) = resolver(&server);
    for (name, found, asked) in [
        ("img.test", "192.0.2.1", "img.test"),
        (
            "files",
            "192.0.2.2 files.b.example",
            "files files.a.example files.b.example",
        ),
        ("files.", NOT_KNOWN, "files"),
        (
            "mail.test.",
            "No address associated with hostname",
            "mail.test",
        ),
    ] {
        assert_eq!(look_up(&resolver, name).await, found);
        assert_eq!(server.take_asked().join(" "), asked);
    }
}

#[tokio::test]
async fn the_hosts_file_comes_first_and_both_files_are_followed_as_they_change() {
    let server = NameServer::start(|name, _| match name {
        "img.test" | "files.a.example" => Addresses("192.0.2.1", 3600),
        _ => Missing(60),
    });
    let (resolver, _) = resolver(&server);
    assert_eq!(look_up(&resolver, "img.test").await, "192.0.2.1");
    server
        .edit(
            "hosts",
            "nonsense\n2001:db8::9 img.test\n192.0.2.9\tother IMG.test # files\n",
        )
        .await;
    assert_eq!(
        look_up(&resolver, "img.test.").await,
        "192.0.2.9 2001:db8::9"
    );
    assert_eq!(look_up(&resolver, "files").await, NOT_KNOWN);
    // With no server named, it is the one on this machine.
    server
        .edit("resolv.conf", "nameserver nonsense\ndomain a.example")
        .await;
    assert_eq!(
        look_up(&resolver, "files").await,
        "192.0.2.1 files.a.example"
    );
}

#[tokio::test(start_paused = true)]
async fn the_files_are_looked_at_once_a_second_however_many_names_are_asked_for() {
    let server = NameServer::start(|_, _| Silent);
    server.write("hosts", "192.0.2.1 img.test");
    let (resolver, _) = resolver(&server);
    for (old, new) in [("192.0.2.1", "192.0.2.22"), ("192.0.2.22", "192.0.2.133")] {
        server.write("hosts", &format!("{new} img.test"));
        for _ in 0..10 {
            assert_eq!(look_up(&resolver, "img.test").await, old);
            time::advance(Duration::from_millis(100)).await;
        }
        assert_eq!(look_up(&resolver, "img.test").await, new);
    }
}

#[tokio::test]
async fn silent_names_hold_up_no_other() {
    let server = NameServer::start(|name, _| match name {
        "img.test" => Addresses("192.0.2.1", 60),
        _ => Silent,
    });
    server.write(
        "resolv.conf",
        "nameserver 127.0.0.1\noptions timeout:30 attempts:5",
    );
    let (resolver, _) = resolver(&server);
    let mut silent = JoinSet::new();
    for number in 0..100 {
        let resolver = Arc::clone(&resolver);
        silent.spawn(async move { resolver.resolve(&format!("n{number}.test"), Target).await });
    }
    tokio::task::yield_now().await;
    assert_eq!(look_up(&resolver, "img.test").await, "192.0.2.1");
    assert!(silent.try_join_next().is_none());
}

#[tokio::test]
async fn a_server_that_is_down_or_silent_is_passed_over() {
    let server = NameServer::start(|_, _| Addresses("192.0.2.1", 60));
    let _silent = UdpSocket::bind(("127.0.0.3", server.port)).unwrap();
    server.write(
        "resolv.conf",
        "nameserver 127.0.0.2\nnameserver 127.0.0.3\nnameserver 127.0.0.1",
    );
    assert_eq!(look_up(&resolver(&server).0, "img.test").await, "192.0.2.1");
}

#[tokio::test]
async fn a_lossy_or_sloppy_server_still_gives_its_addresses() {
    let has_lost_one = AtomicBool::new(false);
    let server = NameServer::start(move |name, kind| match (name, kind) {
        ("lossy.test", RecordType::A) if !has_lost_one.swap(true, Relaxed) => Silent,
        ("silent6.test", RecordType::AAAA) => Silent,
        ("failing6.test", RecordType::AAAA) => ServerFailure,
        ("missing6.test", RecordType::AAAA) => Missing(60),
        ("long.test", _) => Truncated("127.0.0.9"),
        // A lone family counts only if the machine has a route to it.
        _ => Addresses("127.0.0.9", 60),
    });
    let (resolver, _) = resolver(&server);
    for name in ["lossy", "silent6", "failing6", "missing6", "long", "-odd_-"] {
        assert_eq!(
            look_up(&resolver, &format!("{name}.test")).await,
            "127.0.0.9",
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_failure_a_silence_or_a_forgery_is_a_temporary_failure() {
    let server = NameServer::start(|name, kind| match (name, kind) {
        ("forged.test", RecordType::A) => Forged("192.0.2.1"),
        ("failing.test", _) => ServerFailure,
        _ => Silent,
    });
    server.write(
        "resolv.conf",
        "nameserver 127.0.0.1\noptions timeout:1 attempts:1",
    );
    let (resolver, _) = resolver(&server);
    for name in ["forged.test", "failing.test", "silent.test"] {
        assert_eq!(look_up(&resolver, name).await, TEMPORARY, "{name}");
    }
}

#[tokio::test]
async fn a_family_without_a_route_cuts_no_wait_short_over_udp_or_tcp() {
    for options in ["", "use-vc", "single-request"] {
        let has_lost_one = AtomicBool::new(false);
        let server = NameServer::start(move |name, kind| match (name, kind) {
            ("lossy.test", RecordType::A) if !has_lost_one.swap(true, Relaxed) => Silent,
            ("slow.test", RecordType::A) => Slow(DUAL_STACK),
            ("failing4.test", RecordType::A) => ServerFailure,
            ("silent6.test", RecordType::AAAA) => Silent,
            _ => GOOD,
        });
        // A wait that is not cut short would outlast the test.
        let conf = format!("nameserver 127.0.0.1\noptions timeout:30 {options}");
        server.write("resolv.conf", &conf);
        let (resolver, _) = resolver(&server);
        let found = time::timeout(Duration::from_secs(25), async {
            tokio::join!(
                look_up(&resolver, "lossy.test"),
                look_up(&resolver, "slow.test"),
                look_up(&resolver, "failing4.test"),
                look_up(&resolver, "silent6.test"),
            )
        });
        let wanted = [DUAL_STACK, DUAL_STACK, TEMPORARY, "127.0.0.9"];
        assert_eq!(<[_; 4]>::from(found.await.unwrap()), wanted, "{options}");
    }
}

#[tokio::test]
async fn a_failure_of_any_kind_goes_to_the_next_server_and_then_round_again() {
    for failure in [|| ServerFailure, || Bare(REFUSED), || Bare(2), || Lame] {
        let first = NameServer::start(move |_, kind| match kind {
            RecordType::A => failure(),
            _ => GOOD,
        });
        let queries = AtomicUsize::new(0);
        let second = NameServer::start_on(("127.0.0.2", first.port), move |name, kind| {
            let is_counted = name == "img.test" && kind == RecordType::A;
            if is_counted && queries.fetch_add(1, Relaxed) == 2 {
                GOOD
            } else {
                failure()
            }
        });
        first.write(
            "resolv.conf",
            "nameserver 127.0.0.1\nnameserver 127.0.0.2\noptions attempts:3",
        );
        let (resolver, _) = resolver(&first);
        for (name, found) in [("img.test", DUAL_STACK), ("broken.test", TEMPORARY)] {
            assert_eq!(look_up(&resolver, name).await, found);
            assert_eq!([first.take_asked(), second.take_asked()], [[name; 3]; 2]);
        }
    }
}

#[tokio::test]
async fn edns_is_spoken_unless_the_server_rejects_or_drops_it() {
    for (with, without, attempts, queries) in [
        (&GOOD, &Silent, 1, [1, 1]),
        (&Bare(FORMAT_ERROR), &GOOD, 1, [2, 1]),
        (&Bare(NOT_IMPLEMENTED), &GOOD, 1, [2, 1]),
        (&ServerFailure, &GOOD, 2, [2, 1]),
        (&Silent, &GOOD, 1, [2, 1]),
    ] {
        let server = NameServer::start(move |_, _| ByEdns(with, without));
        let conf = format!("nameserver 127.0.0.1\noptions no-aaaa attempts:{attempts}");
        server.write("resolv.conf", &conf);
        let (resolver, _) = resolver(&server);
        for (name, queries) in ["a.test", "b.test"].into_iter().zip(queries) {
            assert_eq!(look_up(&resolver, name).await, "127.0.0.9");
            assert_eq!(server.take_asked().len(), queries);
        }
    }
}

#[tokio::test]
async fn the_operators_names_follow_ndots_and_a_password_goes_to_no_namesake() {
    let server = NameServer::start(|name, _| match name {
        "squid.tools.svc.cluster" | "squid.corp.example" => Addresses("192.0.2.1", 60),
        "shaky.tools.svc.cluster" | "a.shaky.tools.svc.cluster" => ServerFailure,
        _ if name.ends_with(".cluster") || name == "squid" => Missing(60),
        _ => Addresses("192.0.2.2", 60),
    });
    server.write("hostname", "web1.Corp.example\n");
    let (resolver, _) = resolver(&server);
    let cluster = "search app.svc.cluster svc.cluster\noptions ndots:2";
    let withheld =
        format!("{TEMPORARY} under a search domain; if the name is complete, end it in a dot");
    let service = "192.0.2.1 squid.tools.svc.cluster";
    for (conf, name, kind, found) in [
        (cluster, "squid.tools", Target, "192.0.2.2"),
        (cluster, "squid.tools", Configured, service),
        (cluster, "squid.tools", Confidential, service),
        (cluster, "squid.tools.", Confidential, "192.0.2.2"),
        (cluster, "lists.test", Confidential, "192.0.2.2"),
        (cluster, "shaky.tools", Configured, "192.0.2.2"),
        (cluster, "shaky.tools", Confidential, &withheld),
        (
            "search svc.cluster\noptions ndots:5",
            "a.shaky.tools",
            Confidential,
            "192.0.2.2",
        ),
        ("search svc.cluster", "squid.tools", Configured, "192.0.2.2"),
        ("", "squid", Configured, "192.0.2.1 squid.corp.example"),
        ("", "squid", Target, NOT_KNOWN),
    ] {
        let conf = format!("nameserver 127.0.0.1\n{conf}");
        server.edit("resolv.conf", &conf).await;
        assert_eq!(
            look_up_as(&resolver, name, kind).await,
            found,
            "{name} {kind:?}"
        );
    }
}

#[tokio::test]
async fn a_server_that_is_silent_for_ipv6_does_not_stall_the_search_for_an_operators_name() {
    let server = NameServer::start(|name, kind| match (name, kind) {
        (_, RecordType::AAAA) => Silent,
        ("proxy.test", _) => GOOD,
        _ => Missing(60),
    });
    let conf = "nameserver 127.0.0.1\nsearch a.example b.example\noptions ndots:5 timeout:30";
    server.write("resolv.conf", conf);
    let (resolver, _) = resolver(&server);
    let limit = Duration::from_secs(25);
    let found = time::timeout(limit, look_up_as(&resolver, "proxy.test", Configured));
    assert_eq!(found.await.unwrap(), "127.0.0.9");
}

#[tokio::test]
async fn a_proxied_names_private_address_is_kept_however_many_come_before_it() {
    let public: String = (1..=16).map(|last| format!("8.8.8.{last} ")).collect();
    let addresses = &*(public + "10.0.0.1").leak();
    let server = NameServer::start(move |_, _| Addresses(addresses, 60));
    let found = look_up_as(&resolver(&server).0, "a.test", NameKind::Proxied).await;
    assert!(found.starts_with("10.0.0.1 "), "{found}");
}
