//! The cache's size as a bound on the process, beside the same load with no cache.

use std::fmt::Write;
use std::net::SocketAddr;
use std::thread;

use super::client::Client;
use super::origin::{self, Manner};
use super::proxy::Proxy;
use super::{Outcome, require};

const SIZE_MIB: usize = 16;
/// No entry is charged less.
const MIN_COST: usize = 4096;
const MAX_COST: f64 = 1.25;

/// Each passes ten times the size through the cache, and leaves its holes to the next.
const PHASES: [(Manner, usize, usize); 6] = [
    // The manner, the longest body, and how many read at once.
    (Manner::Sized, 16 << 10, 1),
    (Manner::Chunked, 1 << 20, 1),
    (Manner::Chunked, 64 << 10, 8),
    (Manner::Sized, 1 << 20, 4),
    (Manner::Sized, 3 << 10, 2),
    (Manner::Sized, 1 << 20, 1),
];

pub fn memory() -> Outcome<String> {
    let origin = origin::start("127.0.0.2", usize::MAX)?;
    let cached = Proxy::start(
        None,
        &[
            &format!("--cache-size={SIZE_MIB}MiB"),
            "--metrics-listen=127.0.0.1:0",
        ],
    )?;
    let plain = Proxy::start(None, &["--cache-size=0", "--metrics-listen=127.0.0.1:0"])?;
    let mut report = format!("a cache of {SIZE_MIB} MiB adds, in times its size:");
    for (phase, (manner, longest, clients)) in (0..).zip(PHASES) {
        for proxy in [&plain, &cached] {
            thread::scope(|scope| {
                let bytes = 10 * (SIZE_MIB << 20) / clients;
                let read = |client| {
                    scope.spawn(move || {
                        pass(proxy, origin, manner, longest, bytes, phase * 100 + client)
                    })
                };
                let mut clients = (0..clients as u64)
                    .map(read)
                    .collect::<Vec<_>>()
                    .into_iter();
                clients.try_for_each(|client| client.join().map_err(|_| "a client panicked")?)
            })?;
        }
        let [_, with] = cached.memory_mib()?;
        let [_, without] = plain.memory_mib()?;
        let cost = (with - without) / SIZE_MIB as f64;
        write!(report, " {cost:.2}")?;
        require(cost <= MAX_COST, || report.clone())?;
        // A twentieth is for failures, another for small bodies, and one eviction may free as much.
        let in_use = cached.metric("camo_cache_bytes")?;
        require(in_use > (SIZE_MIB << 20) * 8 / 10, || {
            format!("the cache holds only {in_use} bytes")
        })?;
    }
    Ok(report)
}

fn pass(
    proxy: &Proxy,
    origin: SocketAddr,
    manner: Manner,
    longest: usize,
    mut bytes: usize,
    seed: u64,
) -> Outcome {
    let mut client = Client::new(proxy.connect()?);
    let mut random = fastrand::Rng::with_seed(seed);
    while bytes > 0 {
        let start = random.usize(..origin::POOL_SIZE / 4) * 4;
        let length = random.usize(2..longest);
        client.send(&proxy.request(&format!("http://{origin}/{manner}/{start}/{length}")))?;
        let is_right = client.receive()?.1.as_deref() == Some(origin::body(start, length));
        require(is_right, || "a body is wrong".into())?;
        bytes = bytes.saturating_sub(length.max(MIN_COST));
    }
    Ok(())
}
