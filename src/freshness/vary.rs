//! Which request headers a response varies by. It varies by those of its redirects too.

use http::header::VARY;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::headers::list;
use crate::upstream::Hops;
use crate::upstream::request_headers::{Role, VARIABLE, in_roles};

/// The headers that choose among a URL's stored responses, as one bit for each of [`VARIABLE`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Vary(u16);

impl Vary {
    pub(crate) const NOTHING: Self = Self(0);

    /// What a response's `Vary` names. `None` for `*`, which no request matches.
    pub(crate) fn of(response: &HeaderMap) -> Option<Self> {
        let is_named = |name| list::has(response, &VARY, name);
        // Only whole responses are stored, so a condition chooses none.
        let named = (0..)
            .zip(&VARIABLE)
            .filter(|(_, (name, role))| *role != Role::Condition && is_named(name.as_str()));
        (!is_named("*")).then_some(Self(named.map(|(bit, _)| 1 << bit).sum()))
    }

    pub(crate) fn with(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    /// Each header, and a number that is its own.
    pub(crate) fn names(self) -> impl Iterator<Item = (u8, &'static HeaderName)> {
        let all = (0..).zip(VARIABLE.iter().map(|(name, _)| name));
        all.filter(move |(bit, _)| self.0 >> bit & 1 == 1)
    }
}

/// The members of `Vary` that a client can affect. Any other would only split a cache in front.
pub(super) fn for_clients(hops: &Hops, forwards_address: bool) -> Option<HeaderValue> {
    // The `Vary` of a 304 replaces the stored one, so the redirects' must not stand alone there.
    if hops.last.status == StatusCode::NOT_MODIFIED && !hops.last.headers.contains_key(VARY) {
        return None;
    }
    let roles: &[Role] = match forwards_address {
        true => &[Role::Preference, Role::Condition, Role::Address],
        false => &[Role::Preference, Role::Condition],
    };
    let mut kept: Vec<&[u8]> = Vec::new();
    for hop in [&hops.last].into_iter().chain(&hops.redirects) {
        for member in list::members(&hop.headers, &VARY) {
            let is = |name: &[u8]| member.eq_ignore_ascii_case(name);
            if member == b"*" {
                return Some(HeaderValue::from_static("*"));
            } else if in_roles(roles).any(|name| is(name.as_ref())) && !kept.iter().copied().any(is)
            {
                kept.push(member);
            }
        }
    }
    (!kept.is_empty()).then(|| kept.join(&b", "[..]).try_into().ok())?
}
