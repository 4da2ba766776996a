//! A soak on loopback: `cargo bench --bench soak`. It fails if anything that it checks does.
//!
//! `SOAK_REQUESTS` (1,000,000) and `SOAK_SEED` (1) shape the mix, which runs for five rounds each on
//! the defaults, with no cache, and with a small one that has no floor. `SOAK_BINARY` is the full path of
//! another `camod` to test. Words after `--`, such as `crawl`, choose among the parts that `main` lists.
//!
//! - Two origins speak http. The third speaks https and leaves out its intermediate certificate.
//! - Each has 30 names on the soak's own name server. Other names are missing, or get no response.
//!   With neither root nor user namespaces, the soak says `SKIPPED` and uses addresses.
//! - The name server loses one query in twenty, and the https origin aborts one resumption in ten.
//! - One more origin fails over every three seconds, and its idle connections then go dead.
//! - A response is good, slow, a redirect, a 404, reset, truncated or never sent. Some follow a few
//!   1xx responses, some are nothing else, and some close a connection that camod has pooled.
//! - Some images may be served stale, and are at random whole, cut, down, rationed or gone.
//! - One image changes and is purged twice every 100 ms, while clients fetch it.
//! - One more site trickles its bodies, and takes all 200 request slots whenever it can.
//! - Half of the requests are for eight popular bodies, and one client in fifty leaves.
//! - The rules are replaced every 100 ms, each tenth time by a broken file.
//!
//! It fails on a body that looks whole and is not, a good request that fails, a denied or purged
//! image that is served, a panic, a path that the counters show was never taken, and descriptors or
//! memory that grow from round to round. Each of the other parts says what it checks.

mod browsers;
mod budget;
mod cache;
mod client;
mod crawl;
mod floor;
mod mix;
mod names;
mod origin;
mod proxy;
mod purge;
mod scale;
mod tls;
mod trouble;

use std::env;
use std::io::{self, Write};

use mix::Caching;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> Outcome {
    let has_names = names::seal_and_serve()?;
    if !has_names {
        writeln!(
            io::stdout(),
            "SKIPPED origins with names: they need root or user namespaces"
        )?;
    }
    rlimit::increase_nofile_limit(u64::MAX)?;
    let setting = |name, default| env::var(name).map_or(Ok(default), |value| value.parse());
    let requests = setting("SOAK_REQUESTS", 1_000_000)?;
    let seed = setting("SOAK_SEED", 1)?;
    let mix = |caching| mix::run(requests, seed, caching, has_names);
    let parts: [(&str, &dyn Fn() -> Outcome<String>); _] = [
        ("browsers", &|| browsers::run(requests, seed, has_names)),
        ("mix", &|| mix(Caching::Default)),
        ("uncached-mix", &|| mix(Caching::Off)),
        ("floorless-mix", &|| mix(Caching::Floorless)),
        ("floor", &|| floor::run(requests, seed)),
        ("memory", &cache::memory),
        ("budget", &|| budget::run(requests, seed)),
        ("crawl", &crawl::hit_ratio),
        ("many-origins", &scale::many_origins),
        ("rare-origins", &scale::rare_origins),
        ("many-clients", &scale::many_clients),
    ];
    let chosen: Vec<_> = env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    for word in &chosen {
        let is_known = parts.iter().any(|(name, _)| name == word);
        require(is_known, || format!("the soak has no part {word}"))?;
    }
    for (name, part) in parts {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            writeln!(io::stdout(), "{}", part()?)?;
        }
    }
    Ok(())
}

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Outcome {
    if holds {
        Ok(())
    } else {
        Err(otherwise().into())
    }
}
