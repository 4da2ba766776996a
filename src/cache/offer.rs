//! What an origin says of keeping its answer.

use std::time::{Instant, SystemTime};

use http::HeaderMap;
use http::header::DATE;

use super::entry::Entry;
use super::terms::{self, Freshness, TELLING};
use crate::fetch::ValidatedResponse;
use crate::header_list;
use crate::target::Target;
use crate::upstream::{HopHeaders, Redirects};

pub(super) struct CacheMeta {
    pub(super) terms: Freshness,
    pub(super) telling: HeaderMap,
    pub(super) date: SystemTime,
}

impl CacheMeta {
    /// `None` if it may not be stored. A 304 amends the terms of the entry that it has `confirmed`.
    pub(super) fn of(
        response: &mut ValidatedResponse,
        confirmed: Option<&Entry>,
        asked_at: Instant,
    ) -> Option<Self> {
        let HopHeaders(mut hops) = response.extensions_mut().remove()?;
        let (_, mut last) = hops.pop()?;
        if let Some(confirmed) = confirmed {
            let mut amended = confirmed.telling.to_map(0);
            amended.extend(last);
            last = amended;
        }
        let now = SystemTime::now();
        let mut terms = Freshness::of(&hops, &last, now.checked_sub(asked_at.elapsed())?)?;
        terms.varies = confirmed.map_or(terms.varies, |confirmed| {
            confirmed.terms.varies.with(terms.varies)
        });
        let is_for_one_user = Redirects::of(response).iter().any(Target::has_credentials);
        (!is_for_one_user).then(|| Self {
            terms,
            date: terms::date(&last, &DATE).map_or(now, |date| date.min(now)),
            telling: header_list::only(&TELLING, &last),
        })
    }
}
