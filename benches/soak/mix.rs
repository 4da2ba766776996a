//! Good and bad origins, clients that leave, and a reload every 100 ms, all at once.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::client::Client;
use super::origin::{self, Manner, POOL_SIZE};
use super::proxy::Proxy;
use super::{Outcome, require};

const CLIENTS: u64 = 48;
const ROUNDS: u64 = 5;
/// Half of the requests are for so few, that clients meet in the cache.
const POPULAR_BODIES: usize = 8;
const MAX_RUN: Duration = Duration::from_secs(1800);
/// The allocator keeps some of what it was given, but not more with each round.
const MAX_GROWTH: f64 = 1.5;

/// Out of 10,000.
const SHARES: [(Manner, u32); 13] = [
    (Manner::Sized, 6990),
    (Manner::Chunked, 1500),
    (Manner::UntilClose, 100),
    (Manner::Slow, 300),
    (Manner::Redirecting, 300),
    (Manner::Forgetful, 100),
    (Manner::Denied, 300),
    (Manner::CutSized, 100),
    (Manner::CutChunked, 100),
    (Manner::Resetting, 100),
    (Manner::ResettingAtOnce, 100),
    (Manner::Stalling, 5),
    (Manner::Silent, 5),
];

type Tally = BTreeMap<&'static str, u64>;

pub fn run(requests: u64, seed: u64, cache_size: usize) -> Outcome<String> {
    let origins =
        ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|host| origin::start(host, usize::MAX));
    let origins = origins.into_iter().collect::<Outcome<Vec<_>>>()?;
    let proxy = Proxy::start(
        None,
        &[
            "--timeout=3s",
            "--metrics",
            &format!("--cache-size={cache_size}"),
        ],
    )?;
    let (descriptors, began) = (proxy.descriptors()?, Instant::now());
    let mut report = format!(
        "with a cache of {cache_size} bytes, at the start: {descriptors} descriptors, {:.1} MiB\n",
        proxy.memory_mib()?[0]
    );

    let (mut tally, mut first_level) = (Tally::new(), None);
    let mut seeds = Rng::with_seed(seed);
    for round in 1..=ROUNDS {
        let each = requests.div_ceil(ROUNDS * CLIENTS);
        thread::scope(|scope| {
            let (proxy, origins) = (&proxy, &origins);
            let start = |_| {
                let random = seeds.fork();
                scope.spawn(move || read(proxy, origins, each, random, began + MAX_RUN))
            };
            let clients = Vec::from_iter((0..CLIENTS).map(start));
            for version in (1..).take_while(|_| !clients.iter().all(|client| client.is_finished()))
            {
                proxy.replace_rules(version)?;
                thread::sleep(Duration::from_millis(100));
            }
            for client in clients {
                for (ending, count) in client.join().map_err(|_| "a client panicked")?? {
                    *tally.entry(ending).or_default() += count;
                }
            }
            Outcome::Ok(())
        })?;
        proxy.wait_until("descriptors return", || {
            Ok(proxy.descriptors()? == descriptors)
        })?;
        let [now, peak] = proxy.memory_mib()?;
        writeln!(
            report,
            "after round {round}: {descriptors} descriptors, {now:.1} MiB, peak {peak:.1}"
        )?;
        require(now < *first_level.get_or_insert(peak) * MAX_GROWTH, || {
            format!("memory grows:\n{report}")
        })?;
    }
    if cache_size > 0 {
        for name in ["hits", "shared_fetches", "revalidations", "evictions"] {
            let count = proxy.metric(&format!("camo_cache_{name}_total"))?;
            require(count > 0, || format!("there were no {name}"))?;
            writeln!(report, "{name}: {count}")?;
        }
    }
    let log = proxy.log()?;
    let [good, bad] = ["Reloaded rules", "Reload failed"].map(|line| log.matches(line).count());
    require(good > 0, || "no reload took place".into())?;
    let (total, seconds) = (tally.values().sum::<u64>(), began.elapsed().as_secs());
    Ok(report
        + &format!(
            "{total} requests in {seconds} s: {tally:?}; {good} reloads, and {bad} of a broken file"
        ))
}

fn read(
    proxy: &Proxy,
    origins: &[SocketAddr],
    requests: u64,
    mut random: Rng,
    deadline: Instant,
) -> Outcome<Tally> {
    let (mut tally, mut kept) = (Tally::new(), None);
    for _ in 0..requests {
        require(Instant::now() < deadline, || {
            "the soak takes too long".into()
        })?;
        let manner = pick(random.u32(..10_000));
        let most = if random.u8(..100) == 0 {
            POOL_SIZE
        } else {
            16 << 10
        };
        let (start, length) = match random.bool() {
            true => (random.usize(..POOL_SIZE), random.usize(2..most)),
            false => (random.usize(..POPULAR_BODIES), most - 1),
        };
        let origin = random.choice(origins).ok_or("no origin")?;
        let url = format!("http://{origin}/{manner}/{start}/{length}");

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
            let ending = judge(manner, status, body.as_deref(), origin::body(start, length));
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

fn pick(mut ticket: u32) -> Manner {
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
fn judge(manner: Manner, status: u16, body: Option<&[u8]>, wanted: &[u8]) -> Option<&'static str> {
    use Manner::*;
    match (manner, status, body) {
        (Sized | Chunked | UntilClose | Slow | Redirecting | Forgetful, 200, Some(body))
            if body == wanted =>
        {
            Some("whole")
        }
        (Denied, 404, Some(b"Rejected due to filter-ruleset\n")) => Some("denied"),
        (CutSized | CutChunked | Resetting | Stalling, 200, None) => Some("aborted"),
        (Resetting | ResettingAtOnce, 404, Some(_)) | (Silent, 504, Some(_)) => Some("failed"),
        _ => None,
    }
}
