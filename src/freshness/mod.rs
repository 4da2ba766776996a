//! How long a response may be reused: by clients, by the caches in front of us, and by our own
//! (RFC 9111). Pure: it reads headers, and holds no state and no clock.
//!
//! [`judge_for_cache`] reads each hop's [`Lifetime`] once, and applies `--default-max-age` once. From that,
//! [`StatedLimits`] says what the response has to state, and [`Freshness`] what our cache may do.

mod lifetime;

use std::time::{Duration, SystemTime};

use http::header::{AGE, CACHE_CONTROL, DATE, ETAG, EXPIRES, LAST_MODIFIED, PRAGMA, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::headers::{self, CacheControl, Seconds, X_FORWARDED_FOR, list};
use crate::upstream::{Hop, Hops};
use lifetime::{Lifetime, StatedLimits};

/// The headers that state a lifetime to clients.
pub(crate) static STATED: [HeaderName; 2] = [CACHE_CONTROL, EXPIRES];
/// The headers that a stored response is revalidated with, and judged by after a 304 has updated them.
static JUDGED: [HeaderName; 6] = [CACHE_CONTROL, ETAG, EXPIRES, LAST_MODIFIED, PRAGMA, VARY];
/// The lifetime of a 301 or a 308 that states none.
const PERMANENT_REDIRECT_LIFETIME: Duration = Duration::from_hours(1);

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
    let last = &hops.last;
    pass_on(hops, settings, client);
    // These are served as 200, for which caches would guess a lifetime. A 202 is often a placeholder.
    let is_provisional = matches!(last.status.as_u16(), 201 | 202);

    let lifetime_of = |hop: &Hop| Lifetime::of(hop.status, &hop.headers, now);
    let mut own = lifetime_of(last);
    let mut redirects: Vec<_> = hops.redirects.iter().map(lifetime_of).collect();
    let imposed = StatedLimits::of_all(&redirects);
    let restated = match settings.default_max_age {
        Some(default) if own.is_unstated() && imposed.allow_reuse() && !is_provisional => {
            own.assume(default);
            for redirect in &mut redirects {
                redirect.assume(default);
            }
            let limited = imposed.restate(&own);
            limited.or_else(|| with_max_age(&last.headers, default))
        }
        _ => imposed.restate(&own),
    };

    let allowed = allowed_by_all(hops, &own, &redirects, settings);
    let mut storable = Storable {
        freshness: allowed
            .unwrap_or(Freshness::expired(own.age))
            .at_least(floor),
        date: headers::date(&last.headers, &DATE),
        // Without its validators, what may not be stored is of no use once its floor has passed.
        basis: if allowed.is_some() { &JUDGED } else { &[] },
    };
    let is_restated = restated.is_some();
    if let Some(value) = restated {
        // A lifetime of ours counts from now: some caches ignore `Age`, and a CDN's could use it up.
        storable.freshness.age = Duration::ZERO;
        storable.date = None;
        for name in [AGE, DATE, EXPIRES] {
            client.remove(name);
        }
        client.insert(CACHE_CONTROL, value);
    }
    if is_provisional {
        let told = if is_restated {
            Lifetime::of(last.status, client, now)
        } else {
            own
        };
        if told.shared.is_none() {
            client.append(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        }
    }
    storable
}

/// What all the hops allow our cache. `None` if the response may not be stored.
fn allowed_by_all(
    hops: &Hops,
    own: &Lifetime,
    redirects: &[Lifetime],
    settings: &Settings,
) -> Option<Freshness> {
    if hops.had_credentials || varies(hops, settings) {
        return None;
    }
    let stale_if_error = settings.default_stale_if_error;
    let mut freshness = Freshness::of(&hops.last, own, stale_if_error)?;
    for (hop, lifetime) in hops.redirects.iter().zip(redirects) {
        freshness = freshness.behind(Freshness::of(hop, lifetime, stale_if_error)?);
    }
    Some(freshness)
}

/// A response's own `Cache-Control`, with a `max-age` added.
fn with_max_age(response: &HeaderMap, max_age: Duration) -> Option<HeaderValue> {
    let added = format!("max-age={}", max_age.as_secs());
    list::join(list::lines(response, &CACHE_CONTROL).chain([added.as_bytes()]))
}

/// Whether a hop's `Vary` says that no other request may have the response. Any member but these names
/// a header that is the same in every fetch.
fn varies(hops: &Hops, settings: &Settings) -> bool {
    hops.redirects.iter().chain([&hops.last]).any(|hop| {
        let names = |member| list::has(&hop.headers, &VARY, member);
        names("*") || (settings.forwards_address && names(X_FORWARDED_FOR.as_str()))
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
        if let Some(date) = headers::date(from_origin, &DATE)
            && let Ok(date) = httpdate::fmt_http_date(date).try_into()
        {
            client.insert(DATE, date);
        }
    }
}

/// How long a storable response is fresh (section 4.2), and may be served stale (RFC 5861). Each time
/// counts from its request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Freshness {
    pub(crate) fresh_for: Duration,
    /// The end of `stale-while-revalidate`.
    revalidating_until: Duration,
    /// The end of `stale-if-error`.
    on_error_until: Duration,
    /// Its age when it was requested.
    pub(crate) age: Duration,
    /// Whether requests that arrive during its fetch may have it too. They may if it can be served
    /// with no request to the origin, or if the origin says nothing about caching.
    pub(crate) is_shareable: bool,
    /// For how long no client can have it fetched again.
    pub(crate) floor: Duration,
}

impl Freshness {
    /// What one hop allows. `None` if it may not be stored (section 3).
    fn of(hop: &Hop, lifetime: &Lifetime, default_stale_if_error: Duration) -> Option<Self> {
        let directives = &lifetime.directives;
        let is_permanent = matches!(hop.status.as_u16(), 301 | 308);
        let is_storable = matches!(hop.status.as_u16(), 200 | 203)
            || is_permanent
            || directives.public
            || directives.s_maxage.or(directives.max_age).is_some()
            || hop.headers.contains_key(EXPIRES);
        if !is_storable || directives.no_store || directives.private.is_some() {
            return None;
        }
        if directives.no_cache.is_some() {
            return Some(Self::expired(lifetime.age));
        }
        let whole = match lifetime.shared {
            Some(stated) => stated,
            None if is_permanent => PERMANENT_REDIRECT_LIFETIME,
            None => lifetime.heuristic,
        };
        let forbids_stale = directives.must_revalidate
            || directives.proxy_revalidate
            || directives.s_maxage.is_some()
            || (directives.max_age.is_none() && list::has(&hop.headers, &PRAGMA, "no-cache"));
        let end_of = |window: Option<Seconds>, default| {
            if forbids_stale {
                return Duration::ZERO;
            }
            let window = window.map_or(default, Seconds::or_zero);
            whole.saturating_add(window).saturating_sub(lifetime.age)
        };
        let fresh_for = whole.saturating_sub(lifetime.age);
        let revalidating_until = end_of(directives.stale_while_revalidate, Duration::ZERO);
        let is_servable = !fresh_for.is_zero() || !revalidating_until.is_zero();
        Some(Self {
            fresh_for,
            revalidating_until,
            on_error_until: end_of(directives.stale_if_error, default_stale_if_error),
            age: lifetime.age,
            is_shareable: is_servable || lifetime.shared.is_none(),
            floor: Duration::ZERO,
        })
    }

    /// A response is no more cacheable than a redirect that led to it.
    fn behind(self, redirect: Self) -> Self {
        Self {
            fresh_for: self.fresh_for.min(redirect.fresh_for),
            revalidating_until: self.revalidating_until.min(redirect.revalidating_until),
            on_error_until: self.on_error_until.min(redirect.on_error_until),
            is_shareable: self.is_shareable && redirect.is_shareable,
            ..self
        }
    }

    /// That of a response of this age which may not be reused.
    fn expired(age: Duration) -> Self {
        Self {
            age,
            ..Self::default()
        }
    }

    /// Fresh for `floor` or more, for every request alike. Its stale windows open that much later.
    fn at_least(self, floor: Duration) -> Self {
        let added = floor.saturating_sub(self.fresh_for);
        Self {
            fresh_for: self.fresh_for.max(floor),
            revalidating_until: self.revalidating_until.saturating_add(added),
            on_error_until: self.on_error_until.saturating_add(added),
            age: self.age,
            is_shareable: self.is_shareable || !floor.is_zero(),
            floor,
        }
    }

    /// For how long it may be served stale while it is refreshed.
    pub(crate) fn stale_while_revalidate(&self) -> Duration {
        self.revalidating_until.saturating_sub(self.fresh_for)
    }

    /// For how long it may be served stale in place of an error.
    pub(crate) fn stale_if_error(&self) -> Duration {
        self.on_error_until.saturating_sub(self.fresh_for)
    }

    pub(crate) fn allows_stale(&self) -> bool {
        self.revalidating_until.max(self.on_error_until) > self.fresh_for
    }
}

/// The `Cache-Control` directives of a request (section 5.2.1). One with a malformed argument is ignored.
pub(crate) struct RequestDirectives {
    pub(crate) no_cache: bool,
    /// Zero for `no-cache`.
    max_age: Option<Duration>,
    min_fresh: Duration,
}

impl RequestDirectives {
    pub(crate) fn of(request: &HeaderMap) -> Self {
        let parsed = CacheControl::of(request);
        let max_age = match parsed.no_cache {
            Some(_) => Some(Duration::ZERO),
            None => parsed.max_age.and_then(Seconds::valid),
        };
        Self {
            no_cache: parsed.no_cache.is_some(),
            max_age,
            min_fresh: parsed.min_fresh.map_or(Duration::ZERO, Seconds::or_zero),
        }
    }

    /// Whether a stored response will do, with no request to the origin.
    pub(crate) fn accept(&self, age: Duration, time_left: Duration) -> bool {
        time_left > self.min_fresh && self.accept_age(age)
    }

    /// Whether a stale response will do while it is refreshed.
    pub(crate) fn accept_stale(&self) -> bool {
        self.max_age.is_none() && self.min_fresh.is_zero()
    }

    /// Whether a response is recent enough. That is all that is asked of one in flight.
    pub(crate) fn accept_age(&self, age: Duration) -> bool {
        self.max_age.is_none_or(|max| age < max)
    }
}

#[cfg(test)]
mod tests;
