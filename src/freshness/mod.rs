//! How long a response may be reused: by clients, by the caches in front of us, and by our own
//! (RFC 9111). Pure: it reads headers, and holds no state and no clock.
//!
//! [`judge`] reads each hop once, and applies `--default-max-age` once. From that, `clients` says what
//! the response has to state, and `shared_cache` what our cache may do. `vary` does both for `Vary`.

mod clients;
mod shared_cache;
mod vary;

use std::time::{Duration, SystemTime};

use http::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, LAST_MODIFIED, PRAGMA, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::headers::{Lifetime, conditional, list};
use crate::target::Target;
use crate::upstream::{Hop, Hops};
use clients::StatedLimits;
pub(crate) use shared_cache::{Freshness, RequestDirectives};
pub(crate) use vary::Vary;

/// The headers that state a lifetime to clients.
pub(crate) static STATED: [HeaderName; 2] = [CACHE_CONTROL, EXPIRES];
/// The headers that a stored response is judged by again, after a 304 has updated them.
static JUDGED: [HeaderName; 5] = [CACHE_CONTROL, EXPIRES, LAST_MODIFIED, PRAGMA, VARY];

/// The operator's choices that bear on caching.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settings {
    /// The lifetime of a response that states none, in whole seconds.
    pub(crate) default_max_age: Option<Duration>,
    pub(crate) default_stale_if_error: Duration,
    /// Whether origins get `X-Forwarded-For`, and so can vary by it.
    pub(crate) forwards_address: bool,
}

/// Where a response goes, beside its client.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Destination {
    ClientAlone,
    /// Our cache, which reuses it for the floor at least, whatever it says. Clients are not told.
    Cache {
        floor: Option<Duration>,
    },
}

/// What our cache keeps of a response that it may store.
pub(crate) struct Storable {
    pub(crate) freshness: Freshness,
    /// The origin's `Date`, if the lifetime counts from that.
    pub(crate) date: Option<SystemTime>,
    /// The last hop's status, and those of its headers that a later judgement needs.
    pub(crate) basis: (StatusCode, HeaderMap),
}

/// Adds the caching headers to those for the `client`. If the response goes to the cache, it also
/// says whether that may store it. `now` is when it was requested.
pub(crate) fn judge(
    hops: &Hops,
    settings: &Settings,
    destination: Destination,
    now: SystemTime,
    client: &mut HeaderMap,
) -> Option<Storable> {
    let Hop {
        status, headers, ..
    } = &hops.last;
    if *status == StatusCode::RANGE_NOT_SATISFIABLE {
        return None;
    }
    pass_on(headers, client);
    if let Some(vary) = vary::for_clients(hops, settings.forwards_address) {
        client.insert(VARY, vary);
    }
    // These are served as 200, for which caches would guess a lifetime. A 202 is often a placeholder.
    let is_provisional = matches!(status.as_u16(), 201 | 202);
    let may_change =
        is_provisional || !hops.redirects.is_empty() || settings.default_max_age.is_some();
    if !may_change && destination == Destination::ClientAlone {
        return None;
    }

    let lifetime = |hop: &Hop| Lifetime::of(hop.status, &hop.headers, now);
    let (mut own, mut redirects) = (
        lifetime(&hops.last),
        Vec::from_iter(hops.redirects.iter().map(lifetime)),
    );
    let imposed = StatedLimits::of_all(&redirects);
    // A 304 with no `Cache-Control` leaves the client's stored one in force, which may be stricter.
    let is_bare = *status == StatusCode::NOT_MODIFIED && !headers.contains_key(CACHE_CONTROL);
    let takes_default = own.is_unstated() && imposed.allow_reuse() && !is_provisional && !is_bare;
    let default = settings.default_max_age.filter(|_| takes_default);
    if let Some(default) = default {
        own.assume(default);
        redirects.iter_mut().for_each(|it| it.assume(default));
    }

    let restated = imposed.restate(&own, is_bare && !headers.contains_key(EXPIRES));
    let restated = restated.or_else(|| clients::with_max_age(headers, default?));
    // A lifetime of ours counts from now: some caches ignore `Age`, and a CDN's could use it up.
    let is_restated = restated.is_some();
    if let Some(value) = restated {
        for name in [AGE, DATE, EXPIRES] {
            client.remove(name);
        }
        client.insert(CACHE_CONTROL, value);
    }
    let stated = || match is_restated {
        true => Lifetime::of(*status, client, now).shared,
        false => own.shared,
    };
    if is_provisional && stated().is_none() {
        client.append(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    }

    let Destination::Cache { floor } = destination else {
        return None;
    };
    let of_hop = |hop, lifetime| Freshness::of(hop, lifetime, settings.default_stale_if_error);
    let allowed = of_hop(&hops.last, &own)
        .filter(|_| !hops.locations.iter().any(Target::has_credentials))
        .and_then(|last| {
            let mut each = hops.redirects.iter().zip(&redirects);
            each.try_fold(last, |so_far, (hop, it)| {
                Some(so_far.behind(of_hop(hop, it)?))
            })
        });
    let mut freshness = match floor {
        Some(floor) => allowed
            .unwrap_or(Freshness::expired(own.age))
            .at_least(floor),
        None => allowed?,
    };
    if is_restated {
        freshness.age = Duration::ZERO;
    }
    Some(Storable {
        freshness,
        date: conditional::date(headers, &DATE).filter(|_| !is_restated),
        basis: (*status, list::only(&JUDGED, headers)),
    })
}

/// Passes on what the last hop says of its lifetime and its age.
fn pass_on(from_origin: &HeaderMap, client: &mut HeaderMap) {
    list::copy_end_to_end(STATED.iter(), from_origin, client);
    if let Some(age) = Lifetime::declared_age(from_origin) {
        client.insert(AGE, age.as_secs().into());
        // `Expires` counts from the same `Date` as `Age` does. With ours, the age would count twice.
        let date = conditional::date(from_origin, &DATE).map(httpdate::fmt_http_date);
        if let Some(Ok(date)) = date.map(HeaderValue::try_from) {
            client.insert(DATE, date);
        }
    }
}

#[cfg(test)]
mod tests;
