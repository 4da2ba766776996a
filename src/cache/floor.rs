//! `--cache-min-ttl`: what a request keeps under a floor, and the settings that get round one.
//!
//! A fetch has the highest floor of its hops' sites, so that no redirect gets round one.
//! Its lifetimes are in `freshness`, its pauses in `failure`, and its flights in `collapsing`.

use std::time::Duration;

use http::HeaderMap;
use tracing::warn;

use super::store::Settings;
use crate::freshness;
use crate::headers::list;
use crate::sites::SiteSettings;
use crate::telemetry::Trail;
use crate::upstream::request_headers::{Role, in_roles};
use crate::upstream::{FetchRequest, Fetcher};

/// The client's headers that a fetch may still depend on: none, but for `--xfwd4`.
pub(super) fn headers_kept(asked: FetchRequest, settings: &freshness::Settings) -> HeaderMap {
    let mut kept = HeaderMap::new();
    if settings.forwards_address {
        list::copy_end_to_end(in_roles(&[Role::Address]), asked.headers, &mut kept);
    }
    kept
}

/// The highest floor of the sites that a fetch was redirected to.
pub(super) fn met_on(trail: &Trail, fetcher: &Fetcher) -> Option<Duration> {
    let redirects = trail.redirects.iter();
    redirects
        .filter_map(|to| fetcher.sites.floor(to.url()))
        .max()
}

/// Warns of each setting under which an origin can still count or know readers.
pub(super) fn warn_of_leaks(cache: &Settings, fetcher: &Fetcher) {
    let (largest, mut floored) = (cache.largest_body() as u64, fetcher.sites.all());
    floored.retain(|(_, site)| site.floor.is_some());
    if floored.is_empty() {
        return;
    }
    let streams_past = |site: &SiteSettings| site.max_size.is_none_or(|max| max > largest);
    if let Some((domain, site)) = floored.iter().find(|(_, site)| streams_past(site)) {
        let kibibytes = (largest / 1024).max(1);
        warn!(
            "a body of over {largest} bytes streams past --cache-min-ttl, so its origin can count its readers: set {}{}",
            match domain {
                Some(domain) => format!("max-size = {kibibytes} for {domain} in --sites"),
                None => format!("--max-size {kibibytes}"),
            },
            site.max_size
                .map_or_else(String::new, |max| flags_to_raise(cache, max)),
        );
    }
    if fetcher.settings.forward_address {
        warn!(
            "--xfwd4 weakens --cache-min-ttl: an origin learns the address of the client that causes a fetch, and others get what it made for that one"
        );
    }
    if fetcher.admission.allow_credentials {
        warn!(
            "--allow-credential-urls weakens --cache-min-ttl: a URL with credentials bypasses the cache, so its origin can count its readers"
        );
    }
}

/// The advice for a cache that is to hold bodies of `length` bytes.
fn flags_to_raise(cache: &Settings, length: u64) -> String {
    let least_size = length.saturating_mul(Settings::MIN_BODIES as u64);
    let flags = [
        ("--cache-max-object", cache.max_object, length),
        ("--cache-size", Some(cache.size), least_size),
    ];
    let too_low = flags
        .iter()
        .filter(|(_, given, least)| given.is_some_and(|it| *least > it as u64));
    let advice = too_low.map(|(flag, _, least)| format!("{flag} to {}KiB", least / 1024));
    format!(", or raise {}", Vec::from_iter(advice).join(" and "))
}
