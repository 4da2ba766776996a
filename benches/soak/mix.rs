//! Good and bad origins, clients that leave, a site that takes every slot, and a reload and
//! purges every 100 ms, all at once.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::client::Client;
use super::origin::{self, Manner, POOL_SIZE};
use super::proxy::Proxy;
use super::{Outcome, purge, require, tls, trouble};

pub const CLIENTS: u64 = 48;
pub const ROUNDS: u64 = 5;
/// Half of the requests are for so few, that clients meet in the cache.
const POPULAR_BODIES: usize = 8;
/// `--max-requests`, all of which one slow site takes whenever it can.
const SLOTS: usize = 200;
/// The number of names that each origin has.
const NAMES: u32 = 30;
const MAX_RUN: Duration = Duration::from_mins(30);
/// The allocator keeps some of what it was given, but not more with each round.
pub const MAX_GROWTH: f64 = 1.5;

/// Out of 10,000.
const SHARES: [(Manner, u32); 21] = [
    (Manner::Sized, 5665),
    (Manner::Moving, 300),
    (Manner::Flaky, 600),
    (Manner::Versioned, 100),
    (Manner::Chunked, 1500),
    (Manner::UntilClose, 100),
    (Manner::Slow, 300),
    (Manner::Redirecting, 300),
    (Manner::Forgetful, 100),
    (Manner::Hinting, 100),
    (Manner::Denied, 300),
    (Manner::Missing, 100),
    (Manner::Chattering, 20),
    (Manner::Nameless, 100),
    (Manner::NameServerSilent, 5),
    (Manner::CutSized, 100),
    (Manner::CutChunked, 100),
    (Manner::Resetting, 100),
    (Manner::ResettingAtOnce, 100),
    (Manner::Stalling, 5),
    (Manner::Silent, 5),
];

type Tally = BTreeMap<&'static str, u64>;

/// What the flags of a run say of the cache.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caching {
    Default,
    Off,
    /// Small, with stale images and no floor.
    Floorless,
}

/// The origins of the mix.
struct Origins {
    /// Each with its scheme.
    addresses: [(&'static str, SocketAddr); 3],
    /// The port of the origin that fails over.
    moving_port: u16,
    has_names: bool,
}

pub fn run(requests: u64, seed: u64, caching: Caching, has_names: bool) -> Outcome<String> {
    let (origins, root) = start_origins(has_names)?;
    let slow_site = origin::start("127.0.0.5", usize::MAX)?;
    let slots = format!("--max-requests={SLOTS}");
    let mut flags = vec![&*slots, "--timeout=3s", "--metrics-listen=127.0.0.1:0"];
    flags.extend::<&[&str]>(match caching {
        // Each round waits for the slow site's fetches, which under a floor outlast their clients.
        Caching::Default => &["--transfer-timeout=12s"],
        Caching::Off => &["--cache-size=0"],
        Caching::Floorless => &["--cache-size=8MiB", "--cache-min-ttl=0", "--cache-stale=1h"],
    });
    let proxy = Proxy::trusting(&root, None, &flags)?;
    let descriptors = proxy.descriptors()?;
    let began = Instant::now();
    let mut report = format!(
        "cache {caching:?}, at the start: {descriptors} descriptors, {:.1} MiB\n",
        proxy.memory_mib()?[0]
    );

    let mut tally = Tally::new();
    let mut first_level = None;
    let mut seeds = Rng::with_seed(seed);
    for round in 1..=ROUNDS {
        let each = requests.div_ceil(ROUNDS * CLIENTS);
        let mut slow_clients = Vec::new();
        let mut ask_the_slow_site = |count| {
            (0..count).try_for_each(|_| {
                let start = 4 * slow_clients.len() + 3;
                let mut client = Client::new(proxy.connect()?);
                client.send(&proxy.request(&format!(
                    "http://{slow_site}/{}/{start}/9999",
                    Manner::Trickling
                )))?;
                slow_clients.push(client);
                Outcome::Ok(())
            })
        };
        ask_the_slow_site(SLOTS)?;
        thread::sleep(Duration::from_secs(2));
        thread::scope(|scope| {
            let proxy = &proxy;
            let origins = &origins;
            let start = |_| {
                let random = seeds.fork();
                scope.spawn(move || read(proxy, origins, caching, each, random, began + MAX_RUN))
            };
            let clients: Vec<_> = (0..CLIENTS).map(start).collect();
            for version in 1.. {
                if clients.iter().all(ScopedJoinHandle::is_finished) {
                    break;
                }
                proxy.replace_rules(version)?;
                ask_the_slow_site(2)?;
                purge::change_and_purge(proxy, origins.addresses[0].1)?;
                thread::sleep(Duration::from_millis(100));
            }
            for client in clients {
                for (ending, count) in client.join().map_err(|_| "a client panicked")?? {
                    *tally.entry(ending).or_default() += count;
                }
            }
            Outcome::Ok(())
        })?;
        drop(slow_clients);
        proxy.wait_until("descriptors return", || {
            Ok(proxy.descriptors()? == descriptors)
        })?;
        let [now, peak] = proxy.memory_mib()?;
        writeln!(
            report,
            "after round {round}: {descriptors} descriptors, {now:.1} MiB, peak {peak:.1}"
        )?;
        // A short run does not fill the default cache in its first round.
        let stored = proxy.metric("camo_cache_bytes").unwrap_or(0) as f64 / f64::from(1 << 20);
        let (first_peak, first_stored) = *first_level.get_or_insert((peak, stored));
        let added = (stored - first_stored).max(0.0);
        require(now < (first_peak + added) * MAX_GROWTH, || {
            format!("memory grows:\n{report}")
        })?;
    }
    report += &check_counters(&proxy, caching, has_names)?;
    let log = proxy.log()?;
    let good = log.matches("Reloaded rules").count();
    let bad = log.matches("Reload failed").count();
    require(good > 0, || "no reload took place".into())?;
    let total = tally.values().sum::<u64>();
    let seconds = began.elapsed().as_secs();
    Ok(report
        + &format!(
            "{total} requests in {seconds} s: {tally:?}; {good} reloads, and {bad} of a broken file"
        ))
}

/// Requires that all has happened that can in this run, and tells how often.
fn check_counters(proxy: &Proxy, caching: Caching, has_names: bool) -> Outcome<String> {
    let mut report = String::new();
    let is_cached = caching != Caching::Off;
    let is_floorless = caching == Caching::Floorless;
    let counters = [
        ("upstream_dials_total", true),
        ("upstream_reuses_total", true),
        (r#"upstream_tls_handshakes_total{kind="full"}"#, true),
        (r#"upstream_tls_handshakes_total{kind="resumed"}"#, true),
        ("upstream_evicted_fetches_total", true),
        ("upstream_dns_hits_total", has_names),
        ("upstream_dns_misses_total", has_names),
        ("cache_hits_total", is_cached),
        ("cache_shared_fetches_total", is_cached),
        ("cache_revalidations_total", is_floorless),
        ("cache_evictions_total", is_floorless),
        (r#"cache_stale_total{reason="revalidating"}"#, is_floorless),
        (r#"cache_stale_total{reason="error"}"#, is_floorless),
        ("cache_refreshes_total", is_floorless),
        ("cache_paused_total", is_cached),
        ("cache_purges_total", is_cached),
    ];
    for (name, _) in counters.into_iter().filter(|counter| counter.1) {
        let count = proxy.metric(&format!("camo_{name}"))?;
        require(count > 0, || format!("{name} is zero"))?;
        writeln!(report, "{name}: {count}")?;
    }
    for (name, counter, can_happen) in [
        ("lost datagrams", &trouble::LOST_DATAGRAMS, has_names),
        ("dead connections", &trouble::DEAD_CONNECTIONS, has_names),
        ("aborted resumptions", &trouble::ABORTED_RESUMPTIONS, true),
    ] {
        let count = counter.swap(0, Relaxed);
        require(count > 0 || !can_happen, || format!("there were no {name}"))?;
        writeln!(report, "{name}: {count}")?;
    }
    Ok(report)
}

/// The origins, and the root that their certificates lead to.
fn start_origins(has_names: bool) -> Outcome<(Origins, String)> {
    let (tls, root) = tls::incomplete_chain(&["127.0.0.4", "*.4.test"])?;
    let addresses = [
        ("http", origin::start("127.0.0.2", usize::MAX)?),
        ("http", origin::start("127.0.0.3", usize::MAX)?),
        (
            "https",
            origin::start_over(Some(tls), ("127.0.0.4", 0), usize::MAX)?,
        ),
    ];
    let mut moving_port = 0;
    for address in trouble::MOVING_ADDRESSES {
        moving_port = origin::start_over(None, (address, moving_port), usize::MAX)?.port();
    }
    let origins = Origins {
        addresses,
        moving_port,
        has_names,
    };
    Ok((origins, root))
}

fn read(
    proxy: &Proxy,
    origins: &Origins,
    caching: Caching,
    requests: u64,
    mut random: Rng,
    deadline: Instant,
) -> Outcome<Tally> {
    let mut tally = Tally::new();
    let mut kept = None;
    for _ in 0..requests {
        require(Instant::now() < deadline, || {
            "the soak takes too long".into()
        })?;
        let manner = pick(random.u32(..10_000));
        // A larger body could still be on its way when its connection dies.
        let most = if random.u8(..100) == 0 && manner != Manner::Moving {
            POOL_SIZE
        } else {
            16 << 10
        };
        let (start, length) = if random.bool() {
            (random.usize(..POOL_SIZE), random.usize(2..most))
        } else {
            (random.usize(..POPULAR_BODIES), most - 1)
        };
        let (scheme, address) = random.choice(origins.addresses).ok_or("no origin")?;
        let name = if start < POPULAR_BODIES {
            0
        } else {
            random.u32(..NAMES)
        };
        let (manner, host) = match (manner, address.ip().to_string()) {
            (Manner::Nameless | Manner::NameServerSilent | Manner::Moving, ip)
                if !origins.has_names =>
            {
                (Manner::Sized, ip)
            }
            (Manner::Nameless, _) => (manner, format!("h{name}.missing.test")),
            (Manner::NameServerSilent, _) => (manner, format!("h{name}.silent.test")),
            (_, ip) if name == 0 || !origins.has_names => (manner, ip),
            (_, ip) => (manner, ip.replace("127.0.0", &format!("h{name}")) + ".test"),
        };
        let url = match manner {
            Manner::Versioned => purge::url(origins.addresses[0].1),
            Manner::Moving => format!(
                "http://h{}.moving.test:{}/{manner}/{start}/{length}",
                name % 3,
                origins.moving_port
            ),
            _ => format!(
                "{scheme}://{host}:{}/{manner}/{start}/{length}",
                address.port()
            ),
        };

        let mut client = kept
            .take()
            .map_or_else(|| proxy.connect().map(Client::new), Ok)?;
        client.send(&proxy.request(&url))?;
        let ending = if random.u8(..100) < 2 {
            thread::sleep(Duration::from_micros(random.u64(..2000)));
            "left"
        } else {
            let (status, body) = client
                .receive()
                .map_err(|error| format!("{url}: {error}"))?;
            kept = body.is_some().then_some(client);
            let wanted = origin::body(start, length);
            let ending = judge(manner, caching, status, body.as_deref(), wanted);
            ending.ok_or_else(|| {
                format!(
                    "{url}: status {status}, with a whole body of {:?}",
                    body.map(|body| body.len())
                )
            })?
        };
        *tally.entry(ending).or_default() += 1;
    }
    Ok(tally)
}

pub fn pick(mut ticket: u32) -> Manner {
    let holds_it = |&(_, share): &(Manner, u32)| {
        let is_hit = ticket < share;
        ticket = ticket.saturating_sub(share);
        is_hit
    };
    SHARES
        .into_iter()
        .find(holds_it)
        .map_or(Manner::Sized, |(manner, _)| manner)
}

/// `None` for a response that must not be.
pub fn judge(
    manner: Manner,
    caching: Caching,
    status: u16,
    body: Option<&[u8]>,
    wanted: &[u8],
) -> Option<&'static str> {
    use Manner::{
        Chattering, Chunked, CutChunked, CutSized, Denied, Flaky, Forgetful, Hinting, Missing,
        Moving, NameServerSilent, Nameless, Redirecting, Resetting, ResettingAtOnce, Silent, Sized,
        Slow, Stalling, UntilClose, Versioned,
    };
    match (manner, status, body) {
        (
            Sized | Chunked | UntilClose | Slow | Redirecting | Hinting | Forgetful | Flaky
            | Moving,
            200,
            Some(body),
        ) if body == wanted => Some("whole"),
        (Versioned, 200, Some(body)) if body.iter().all(u8::is_ascii_digit) => Some("whole"),
        (Denied, 404, Some(b"Rejected due to filter-ruleset\n")) => Some("denied"),
        (CutSized | CutChunked | Resetting | Stalling | Flaky, 200, None) => Some("aborted"),
        (Missing | Flaky, 404, Some(b"Not Found\n"))
        | (Flaky, 502, Some(_))
        | (Resetting | ResettingAtOnce | Chattering | Nameless, 404, Some(_))
        | (Silent | NameServerSilent, 504, Some(_)) => Some("failed"),
        // A body that broke off is an error for those that waited for it, or that came in its pause.
        (CutSized | CutChunked | Flaky, 404, Some(_)) | (Stalling, 504, Some(_))
            if caching != Caching::Off =>
        {
            Some("failed")
        }
        _ => None,
    }
}
