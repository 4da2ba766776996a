//! Ten thousand origins, and ten thousand clients.

use std::thread;

use super::client::Client;
use super::proxy::Proxy;
use super::{Outcome, origin, require};

const COUNT: usize = 10_000;
const AT_ONCE: usize = 50;
/// The least room for connections that were used once in the pool.
const MIN_ROOM: usize = 256;
const IMAGE_SIZE: usize = 4096;

pub fn many_origins() -> Outcome<String> {
    let proxy = Proxy::start(Some(1024), &[])?;
    let visit = |group: usize| {
        let mut client = Client::new(proxy.connect()?);
        let mut most = 0;
        for member in 1..=COUNT / AT_ONCE {
            let origin = origin::start(&format!("127.1.{group}.{member}"), 1)?;
            fetch(&proxy, &mut client, &origin.to_string())?;
            most = most.max(proxy.descriptors()?);
        }
        Outcome::Ok(most)
    };
    let most = thread::scope(|scope| {
        let groups: Vec<_> = (0..AT_ONCE)
            .map(|group| scope.spawn(move || visit(group)))
            .collect();
        let mut mosts = groups
            .into_iter()
            .map(|group| group.join().map_err(|_| "a client panicked")?);
        mosts.try_fold(0, |most, next| Outcome::Ok(most.max(next?)))
    })?;
    let [_, peak] = proxy.memory_mib()?;
    Ok(format!(
        "{COUNT} origins under 1024 open files, {AT_ONCE} at once: all served, {most} descriptors at most, peak {peak:.1} MiB"
    ))
}

/// With descriptors to spare, the origins that are seen once must not fill the pool.
pub fn rare_origins() -> Outcome<String> {
    let proxy = Proxy::start(None, &["--metrics-listen=127.0.0.1:0"])?;
    let mut client = Client::new(proxy.connect()?);
    for number in 0..4 * MIN_ROOM {
        let origin = origin::start(&format!("127.2.{}.1", number % 256), 1)?;
        fetch(&proxy, &mut client, &origin.to_string())?;
    }
    let idle = proxy.metric("camo_upstream_idle_connections")?;
    let report = format!(
        "{} origins seen once: {idle} idle connections",
        4 * MIN_ROOM
    );
    require((1..=MIN_ROOM).contains(&idle), || report.clone())?;
    Ok(report)
}

pub fn many_clients() -> Outcome<String> {
    let origin = origin::start("127.0.0.2", usize::MAX)?.to_string();
    let proxy = Proxy::start(None, &["--idletimeout=10m"])?;
    let descriptors = proxy.descriptors()?;
    let [before, _] = proxy.memory_mib()?;
    let mut clients = Vec::new();
    for _ in 0..COUNT {
        let mut client = Client::new(proxy.connect()?);
        fetch(&proxy, &mut client, &origin)?;
        clients.push(client);
    }
    let [with_all, _] = proxy.memory_mib()?;
    require(proxy.descriptors()? > COUNT, || {
        "not all stayed open; this needs `ulimit -Hn` of 20,000".into()
    })?;
    clients
        .iter_mut()
        .try_for_each(|client| fetch(&proxy, client, &origin))?;
    drop(clients);
    proxy.wait_until("descriptors return", || {
        Ok(proxy.descriptors()? == descriptors)
    })?;
    let each = (with_all - before) * 1024.0 / COUNT as f64;
    let [after, _] = proxy.memory_mib()?;
    Ok(format!(
        "{COUNT} open clients: {each:.1} KiB each, {with_all:.1} MiB in all, {after:.1} MiB when they have left"
    ))
}

fn fetch(proxy: &Proxy, client: &mut Client, origin: &str) -> Outcome {
    client.send(&proxy.request(&format!("http://{origin}/sized/0/{IMAGE_SIZE}")))?;
    let (status, body) = client.receive()?;
    require(
        status == 200 && body.as_deref() == Some(origin::body(0, IMAGE_SIZE)),
        || format!("{origin}: status {status}"),
    )
}
