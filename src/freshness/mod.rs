//! How long a response may be reused: by clients, by the caches in front of us, and by our own
//! (RFC 9111). Pure: it reads headers, and holds no state and no clock.
//!
//! [`judge_for_cache`] reads each hop once, and applies `--default-max-age` once. From that, `clients` says what
//! the response has to state, and `shared_cache` what our cache may do.

mod clients;
mod shared_cache;

use std::time::{Duration, SystemTime};

use http::header::{AGE, CACHE_CONTROL, DATE, ETAG, EXPIRES, LAST_MODIFIED, PRAGMA, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::headers::{Lifetime, X_FORWARDED_FOR, conditional, list};
use crate::upstream::{Hop, Hops};
use clients::StatedLimits;
pub(crate) use shared_cache::{Freshness, RequestDirectives};

/// The headers that state a lifetime to clients.
pub(crate) static STATED: [HeaderName; 2] = [CACHE_CONTROL, EXPIRES];
/// The headers that a stored response is revalidated with, and judged by after a 304 has updated them.
static JUDGED: [HeaderName; 6] = [CACHE_CONTROL, ETAG, EXPIRES, LAST_MODIFIED, PRAGMA, VARY];

/// The operator's choices that bear on caching.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settings {
    /// The lifetime of a response that states none, in whole seconds.
    pub(crate) default_max_age: Option<Duration>,
    pub(crate) default_stale_if_error: Duration,
    /// Whether origins get `X-Forwarded-For`, and so can vary by it.
    pub(crate) forwards_address: bool,
}

/// What our cache keeps of a response.
pub(crate) struct Storable {
    pub(crate) freshness: Freshness,
    /// The origin's `Date`, if the lifetime counts from that.
    pub(crate) date: Option<SystemTime>,
    /// The names of the last hop's headers that a revalidation needs.
    pub(crate) basis: &'static [HeaderName],
}

impl Storable {
    /// Leaves it nothing but its floor: no lifetime, and no validator.
    pub(crate) fn forbid_reuse(&mut self) {
        self.freshness = Freshness::expired(self.freshness.age).at_least(self.freshness.floor);
        self.basis = &[];
    }
}

/// Adds the caching headers to those for the `client`. `now` is when the response was requested.
pub(crate) fn judge(hops: &Hops, settings: &Settings, now: SystemTime, client: &mut HeaderMap) {
    if hops.last.status == StatusCode::RANGE_NOT_SATISFIABLE {
        return;
    }
    // Most responses go as they are, and then their lifetimes need not be read.
    if hops.redirects.is_empty()
        && hops.last.status == StatusCode::OK
        && settings.default_max_age.is_none()
    {
        pass_on(hops, settings, client);
    } else {
        judge_for_cache(hops, settings, Duration::ZERO, now, client);
    }
}

/// The same, and says what our cache may do. That reuses the response for the `floor` at least, whatever
/// it says. Clients are not told of that.
pub(crate) fn judge_for_cache(
    hops: &Hops,
    settings: &Settings,
    floor: Duration,
    now: SystemTime,
    client: &mut HeaderMap,
) -> Storable {
    let Hop {
        status, headers, ..
    } = &hops.last;
    pass_on(hops, settings, client);
    // These are served as 200, for which caches would guess a lifetime. A 202 is often a placeholder.
    let is_provisional = matches!(status.as_u16(), 201 | 202);

    let lifetime = |hop: &Hop| Lifetime::of(hop.status, &hop.headers, now);
    let (mut own, mut redirects) = (
        lifetime(&hops.last),
        Vec::from_iter(hops.redirects.iter().map(lifetime)),
    );
    let imposed = StatedLimits::of_all(&redirects);
    let takes_default = own.is_unstated() && imposed.allow_reuse() && !is_provisional;
    let default = settings.default_max_age.filter(|_| takes_default);
    if let Some(default) = default {
        own.assume(default);
        redirects.iter_mut().for_each(|it| it.assume(default));
    }

    let restated = imposed.restate(&own);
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

    let of_hop = |hop, lifetime| Freshness::of(hop, lifetime, settings.default_stale_if_error);
    let allowed = of_hop(&hops.last, &own)
        .filter(|_| !varies(hops, settings) && !hops.had_credentials)
        .and_then(|last| {
            let mut each = hops.redirects.iter().zip(&redirects);
            each.try_fold(last, |so_far, (hop, it)| {
                Some(so_far.behind(of_hop(hop, it)?))
            })
        });
    let mut freshness = allowed
        .unwrap_or(Freshness::expired(own.age))
        .at_least(floor);
    if is_restated {
        freshness.age = Duration::ZERO;
    }
    // Without its validators, what may not be stored is of no use once its floor has passed.
    let basis = if allowed.is_some() { &JUDGED[..] } else { &[] };
    Storable {
        freshness,
        date: conditional::date(headers, &DATE).filter(|_| !is_restated),
        basis,
    }
}

/// Whether a hop's `Vary` says that no other request may have the response. Any member but these names
/// a header that is the same in every fetch.
fn varies(hops: &Hops, settings: &Settings) -> bool {
    hops.redirects.iter().chain([&hops.last]).any(|hop| {
        let names = |member| list::has(&hop.headers, &VARY, member);
        names("*") || settings.forwards_address && names(X_FORWARDED_FOR.as_str())
    })
}

/// Passes on what the last hop says of its lifetime and its age.
fn pass_on(hops: &Hops, settings: &Settings, client: &mut HeaderMap) {
    let from_origin = &hops.last.headers;
    if varies(hops, settings) {
        client.insert(VARY, HeaderValue::from_static("*"));
    }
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
