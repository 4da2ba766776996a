//! Pixels of every manner under `--cache-min-ttl`, read in every way, beside a crawl and reloads.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::client::Client;
use super::mix::{self, CLIENTS, Caching, MAX_GROWTH, ROUNDS};
use super::origin::{self, Manner, PIXEL_FETCHES, PIXEL_LENGTH, POOL_SIZE};
use super::proxy::Proxy;
use super::{Outcome, require};

const FLOOR_SECONDS: u64 = 2;
/// The pixels of each manner: two for each `Cache-Control` that the origin has.
const PIXELS: usize = 8;
/// What a client may add to its request. None of it changes the response.
const HEADERS: [&str; 6] = [
    "Accept-Language: de",
    "Accept-Language: ja",
    "Cache-Control: no-cache",
    "Cache-Control: no-store",
    "If-None-Match: \"0\"",
    "Range: bytes=1-2\r\nIf-Range: \"0\"",
];

pub fn run(requests: u64, seed: u64) -> Outcome<String> {
    let origin = origin::start("127.0.0.2", usize::MAX)?;
    let floor = format!("--cache-min-ttl={FLOOR_SECONDS}s");
    // With no pool, a reset is not taken for that of an idle connection, and so is not retried.
    let flags = ["--cache-size=8MiB", "--timeout=3s", "--no-bk", &floor];
    let proxy = Proxy::start(
        None,
        &[&flags[..], &["--metrics-listen=127.0.0.1:0"]].concat(),
    )?;
    let descriptors = proxy.descriptors()?;
    let began = Instant::now();
    PIXEL_FETCHES.lock().clear();
    let mut seeds = Rng::with_seed(seed);
    let mut first_peak = None;
    for _ in 0..ROUNDS {
        thread::scope(|scope| {
            let proxy = &proxy;
            let each = requests.div_ceil(ROUNDS * CLIENTS);
            let start = |_| {
                let random = seeds.fork();
                scope.spawn(move || read(proxy, origin, each, random))
            };
            let clients: Vec<_> = (0..CLIENTS).map(start).collect();
            for version in (1..).take_while(|_| {
                !clients
                    .iter()
                    .all(std::thread::ScopedJoinHandle::is_finished)
            }) {
                proxy.replace_rules(version)?;
                thread::sleep(Duration::from_millis(100));
            }
            let mut clients = clients.into_iter();
            clients.try_for_each(|client| client.join().map_err(|_| "a client panicked")?)
        })?;
        proxy.wait_until("descriptors return", || {
            Ok(proxy.descriptors()? == descriptors)
        })?;
        let [now, peak] = proxy.memory_mib()?;
        require(now < *first_peak.get_or_insert(peak) * MAX_GROWTH, || {
            format!("under a floor, memory grows to {now:.1} MiB")
        })?;
    }

    let seconds = began.elapsed().as_secs();
    let fetches = PIXEL_FETCHES.lock();
    let most = fetches.values().max().ok_or("no pixel was fetched")?;
    let allowed = seconds / FLOOR_SECONDS + 1;
    // Only a 429 or a 503 from a crowded host earns one more request, and camod counts those.
    let mut retries = proxy.metric("camo_upstream_retries_total")? as u64;
    for (pixel, count) in fetches.iter().filter(|(_, count)| **count > allowed) {
        let excess = count - allowed;
        require(pixel.0 == Manner::Flaky && excess <= retries, || {
            format!("{pixel:?} was fetched {count} times in {seconds} s")
        })?;
        retries -= excess;
    }
    for name in ["shared_fetches", "paused", "evictions"] {
        let count = proxy.metric(&format!("camo_cache_{name}_total"))?;
        require(count > 0, || format!("under a floor, {name} is zero"))?;
    }
    proxy.log()?;
    Ok(format!(
        "under a floor of {FLOOR_SECONDS} s: {requests} requests in {seconds} s, no pixel fetched over {most} times of {allowed} allowed and retries, peak {:.1} MiB",
        proxy.memory_mib()?[1]
    ))
}

fn read(proxy: &Proxy, origin: SocketAddr, requests: u64, mut random: Rng) -> Outcome {
    use Manner::{Missing, Moving, NameServerSilent, Nameless, Redirecting, Sized, Versioned};
    let mut kept = None;
    for _ in 0..requests {
        // One in ten is a one-time URL, and half of those fail.
        let (manner, start, length) = match (random.u8(..20), mix::pick(random.u32(..10_000))) {
            (0, _) => (Sized, random.usize(..POOL_SIZE), 16 << 10),
            (1, _) => (Missing, random.usize(..POOL_SIZE), 2),
            (_, Moving | Versioned | Nameless | NameServerSilent) => (Sized, 0, PIXEL_LENGTH),
            // Its target is another manner's pixel, so it has starts of its own.
            (_, Redirecting) => (Redirecting, PIXELS + random.usize(..PIXELS), PIXEL_LENGTH),
            (_, manner) => (manner, random.usize(..PIXELS), PIXEL_LENGTH),
        };
        let url = format!("http://{origin}/{manner}/{start}/{length}");
        let header = random.choice(HEADERS).unwrap_or_default();
        let request = proxy
            .request(&url)
            .replace("\r\n\r\n", &format!("\r\n{header}\r\n\r\n"));
        let mut client = kept
            .take()
            .map_or_else(|| proxy.connect().map(Client::new), Ok)?;
        client.send(&request)?;
        if random.u8(..100) < 2 {
            continue;
        }
        let (status, body) = client
            .receive()
            .map_err(|error| format!("{url}: {error}"))?;
        kept = body.is_some().then_some(client);
        let wanted = origin::body(start, length);
        let ending = mix::judge(manner, Caching::Default, status, body.as_deref(), wanted);
        require(ending.is_some(), || {
            format!("under a floor, {url} gave {status}")
        })?;
    }
    Ok(())
}
