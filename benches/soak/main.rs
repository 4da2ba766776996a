//! A soak on loopback: `cargo bench --bench soak`. It fails if anything that it checks does.
//!
//! `SOAK_REQUESTS` (1,000,000) and `SOAK_SEED` (1) shape the mix, which runs without and
//! with the cache. `SOAK_BINARY` is the full
//! path of another `camod` to test.

mod cache;
mod client;
mod mix;
mod names;
mod origin;
mod proxy;
mod purge;
mod scale;
mod tls;

use std::env;
use std::io::{self, Write};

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
    let (requests, seed) = (
        setting("SOAK_REQUESTS", 1_000_000)?,
        setting("SOAK_SEED", 1)?,
    );
    for cache_size in [0, 8 << 20] {
        writeln!(
            io::stdout(),
            "{}",
            mix::run(requests, seed, cache_size, has_names)?
        )?;
    }
    writeln!(io::stdout(), "{}", cache::memory()?)?;
    writeln!(io::stdout(), "{}", scale::many_origins()?)?;
    writeln!(io::stdout(), "{}", scale::many_clients()?)?;
    Ok(())
}

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Outcome {
    if holds {
        Ok(())
    } else {
        Err(otherwise().into())
    }
}
