//! The resolver, against a name server on loopback. No address that it finds is dialled.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hickory_proto::rr::RecordType;
use tokio::task::JoinSet;
use tokio::time;

use super::name_server::Behaviour::*;
use super::name_server::NameServer;
use crate::net::{Capacity, DescriptorBudget};
use crate::upstream::dns::Resolver;
use crate::upstream::metrics::UpstreamMetrics;

const NOT_KNOWN: &str = "Name or service not known";
const TEMPORARY: &str = "Temporary failure in name resolution";

fn resolver(server: &NameServer) -> (Resolver, UpstreamMetrics) {
    let descriptors = DescriptorBudget::new(Capacity::of(1024, 1));
    let metrics = UpstreamMetrics::new(None).unwrap();
    (
        Resolver::new(server.files(), descriptors, metrics.clone()),
        metrics,
    )
}

/// The addresses and any full name, or else the last part of the cause.
async fn look_up(resolver: &Resolver, name: &str) -> String {
    match resolver.resolve(name).await {
        Ok(found) => {
            let addresses = found.addresses.iter().map(ToString::to_string);
            Vec::from_iter(addresses.chain(found.full_name.as_deref().map(String::from))).join(" ")
        }
        Err(cause) => cause.to_string().rsplit(": ").next().unwrap().into(),
    }
}

/// Moves the clock on. It does not stay paused, or it would skip the wait for a real response.
async fn let_pass(seconds: u64) {
    time::pause();
    time::advance(Duration::from_secs(seconds)).await;
    time::resume();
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
        let (one, other) = tokio::join!(resolver.resolve(&name), resolver.resolve(&name));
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
    server.write(
        "hosts",
        "nonsense\n2001:db8::9 img.test\n192.0.2.9\tother IMG.test # files\n",
    );
    assert_eq!(
        look_up(&resolver, "img.test.").await,
        "192.0.2.9 2001:db8::9"
    );
    assert_eq!(look_up(&resolver, "files").await, NOT_KNOWN);
    // With no server named, it is the one on this machine.
    server.write("resolv.conf", "nameserver nonsense\ndomain a.example");
    assert_eq!(
        look_up(&resolver, "files").await,
        "192.0.2.1 files.a.example"
    );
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
    let (resolver, mut silent) = (Arc::new(resolver(&server).0), JoinSet::new());
    for number in 0..100 {
        let resolver = Arc::clone(&resolver);
        silent.spawn(async move { resolver.resolve(&format!("n{number}.test")).await });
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
        ("long.test", _) => Truncated("192.0.2.1"),
        _ => Addresses("192.0.2.1", 60),
    });
    let (resolver, _) = resolver(&server);
    for name in ["lossy", "silent6", "failing6", "missing6", "long", "-odd_-"] {
        assert_eq!(
            look_up(&resolver, &format!("{name}.test")).await,
            "192.0.2.1",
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
