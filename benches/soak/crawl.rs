//! The hit ratio of a popular set that fits the cache, alone and beside a crawl.

use std::fmt::Write;

use super::client::Client;
use super::origin::{self, Manner};
use super::proxy::Proxy;
use super::{Outcome, require};

/// It holds about 460 images.
const CACHE: &str = "--cache-size=8MiB";
const LENGTH: usize = 15_000;
const POPULAR: usize = 200;
/// The requests for each popular image, on average. The first is a miss in any cache.
const READS: usize = 25;
const MIN_HIT_RATIO: f64 = 0.9;

pub fn hit_ratio() -> Outcome<String> {
    let origin = origin::start("127.0.0.2", usize::MAX)?;
    let mut report = String::from("popular images hit, from an empty cache:");
    for (one_time_each, flag) in [
        (0, "--cache-stale=0"),
        (4, "--cache-stale=0"),
        (4, "--cache-stale=1h"),
    ] {
        let proxy = Proxy::start(None, &[CACHE, flag, "--metrics-listen=127.0.0.1:0"])?;
        let mut client = Client::new(proxy.connect()?);
        let mut ask = |image: usize| {
            let url = format!("http://{origin}/{}/{}/{LENGTH}", Manner::Sized, 4 * image);
            client.send(&proxy.request(&url))?;
            let is_right = client.receive()?.1.as_deref() == Some(origin::body(4 * image, LENGTH));
            require(is_right, || "a body is wrong".into())
        };
        let mut random = fastrand::Rng::with_seed(1);
        let mut one_time = POPULAR..;
        for _ in 0..POPULAR * READS {
            (&mut one_time).take(one_time_each).try_for_each(&mut ask)?;
            ask(random.usize(..POPULAR))?;
        }
        let ratio = proxy.metric("camo_cache_hits_total")? as f64 / (POPULAR * READS) as f64;
        write!(
            report,
            "\n{ratio:.3} with {one_time_each} one-time URLs for each, and {flag}"
        )?;
        require(ratio >= MIN_HIT_RATIO, || report.clone())?;
    }
    Ok(report)
}
