//! Slow clients, a crawl and bursts, all at once in 64 MiB.
//!
//! It fails if the process and its sockets' queues outgrow that, on a wrong body, on a 503 for a quick
//! client, and if a health check fails or the memory is not given back. It needs iproute2's `ss`.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::client::Client;
use super::origin::{self, Manner};
use super::proxy::Proxy;
use super::{Outcome, require};

const BUDGET_MIB: f64 = 64.0;
const PHONES: usize = 100;
/// A phone takes so much in each tenth of a second, and leaves after so many.
const PHONE_BYTES: usize = 3000;
const PHONE_TENTHS: usize = 50;
const CRAWLERS: u64 = 8;
const MAX_CRAWL: u64 = 50_000;
const BURST: usize = 1000;

pub fn run(requests: u64, seed: u64) -> Outcome<String> {
    let origin = origin::start("127.0.0.2", usize::MAX)?;
    let flags = ["--memory=64MiB", "--metrics-listen=127.0.0.1:0"];
    let proxy = &Proxy::start(None, &flags)?;
    let is_over = &AtomicBool::new(false);
    let peak = thread::scope(|scope| {
        let watcher = scope.spawn(|| watch(proxy, is_over));
        let others = [
            scope.spawn(move || repeat(is_over, |round| phones(proxy, origin, round))),
            scope.spawn(move || repeat(is_over, |round| burst(proxy, origin, round))),
        ];
        let crawl = |number| {
            scope.spawn(move || {
                crawl(
                    proxy,
                    origin,
                    (requests / 4).min(MAX_CRAWL) / CRAWLERS,
                    seed + number,
                )
            })
        };
        let crawlers: Vec<_> = (0..CRAWLERS).map(crawl).collect();
        let mut outcomes: Vec<_> = crawlers
            .into_iter()
            .map(std::thread::ScopedJoinHandle::join)
            .collect();
        is_over.store(true, Relaxed);
        outcomes.extend(others.map(std::thread::ScopedJoinHandle::join));
        for outcome in outcomes {
            outcome.map_err(|_| "a client panicked")??;
        }
        watcher.join().map_err(|_| "the watcher panicked")?
    })?;
    proxy.wait_until("the transfers' memory to come back", || {
        Ok(proxy.metric("camo_memory_used_bytes{use=\"sockets\"}")? == 0)
    })?;
    let evictions = proxy.metric("camo_cache_evictions_total")?;
    let report =
        format!("in 64 MiB: a peak of {peak:.1} with the sockets, and {evictions} evictions");
    require(peak < BUDGET_MIB && evictions > 0, || report.clone())?;
    Ok(report)
}

fn repeat(is_over: &AtomicBool, work: impl Fn(usize) -> Outcome) -> Outcome {
    (0..)
        .take_while(|_| !is_over.load(Relaxed))
        .try_for_each(work)
}

/// Gives the peak in MiB.
fn watch(proxy: &Proxy, is_over: &AtomicBool) -> Outcome<f64> {
    let mut peak = 0.0;
    while !is_over.load(Relaxed) {
        let [resident, _] = proxy.memory_mib()?;
        peak = f64::max(peak, resident + proxy.queued_mib()?);
        let mut client = Client::new(proxy.connect()?);
        client.send("GET /healthcheck HTTP/1.1\r\nHost: camod\r\n\r\n")?;
        require(client.receive()?.0 == 200, || {
            "a health check failed".into()
        })?;
        thread::sleep(Duration::from_millis(200));
    }
    Ok(peak)
}

fn phones(proxy: &Proxy, origin: SocketAddr, round: usize) -> Outcome {
    let connect = |number| -> Outcome<TcpStream> {
        let mut phone = proxy.connect()?;
        SockRef::from(&phone).set_recv_buffer_size(64 << 10)?;
        let url = format!(
            "http://{origin}/{}/{}/1000000/{round}",
            Manner::Sized,
            4 * number
        );
        phone.write_all(proxy.request(&url).as_bytes())?;
        phone.set_nonblocking(true)?;
        Ok(phone)
    };
    let mut phones = (0..PHONES).map(connect).collect::<Outcome<Vec<_>>>()?;
    for _ in 0..PHONE_TENTHS {
        for phone in &mut phones {
            // One that waits for its turn has nothing to take.
            let _ = phone.read(&mut [0; PHONE_BYTES]);
        }
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

fn burst(proxy: &Proxy, origin: SocketAddr, round: usize) -> Outcome {
    let began = Instant::now();
    let ask = |number| -> Outcome<Client> {
        let mut client = Client::new(proxy.connect()?);
        let url = format!(
            "http://{origin}/{}/{}/2000/{round}",
            Manner::Sized,
            4 * number
        );
        client.send(&proxy.request(&url))?;
        Ok(client)
    };
    let clients = (0..BURST).map(ask).collect::<Outcome<Vec<_>>>()?;
    for (number, mut client) in clients.into_iter().enumerate() {
        check(&mut client, 4 * number, 2000)?;
    }
    thread::sleep(Duration::from_secs(3).saturating_sub(began.elapsed()));
    Ok(())
}

fn crawl(proxy: &Proxy, origin: SocketAddr, requests: u64, seed: u64) -> Outcome {
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..requests {
        // A connection that has been idle may give way, so each request has its own.
        let mut client = Client::new(proxy.connect()?);
        let start = random.usize(..origin::POOL_SIZE / 4) * 4;
        let longest = 1 << random.u8(10..=20);
        let length = random.usize(100..longest);
        let manner = random
            .choice([Manner::Sized, Manner::Chunked])
            .ok_or("no manner")?;
        client.send(&proxy.request(&format!("http://{origin}/{manner}/{start}/{length}")))?;
        check(&mut client, start, length)?;
    }
    Ok(())
}

fn check(client: &mut Client, start: usize, length: usize) -> Outcome {
    let (status, body) = client.receive()?;
    let is_right = body.as_deref() == Some(origin::body(start, length));
    require(is_right, || {
        format!("a body of {length} bytes is wrong, with status {status}")
    })
}
