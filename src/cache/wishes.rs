//! What a reader asks of a cache (RFC 9111, section 5.2.1).

use std::time::Duration;

use http::HeaderMap;
use http::header::{CACHE_CONTROL, IF_MODIFIED_SINCE, IF_NONE_MATCH};

use super::entry::Entry;
use crate::header_list;

#[derive(Default)]
pub(super) struct RequestDirectives {
    pub(super) no_store: bool,
    /// Zero for `no-cache`.
    max_age: Option<Duration>,
    min_fresh: Duration,
}

impl RequestDirectives {
    pub(super) fn of(request: &HeaderMap) -> Self {
        let mut wishes = Self::default();
        for directive in header_list::members(request, &CACHE_CONTROL) {
            let directive = String::from_utf8_lossy(directive).to_ascii_lowercase();
            let (name, argument) = directive.split_once('=').unwrap_or((&directive, "0"));
            match (
                name,
                argument.trim_matches('"').parse().map(Duration::from_secs),
            ) {
                ("no-store", _) => wishes.no_store = true,
                ("no-cache" | "max-age", Ok(age)) => {
                    wishes.max_age = Some(age.min(wishes.max_age.unwrap_or(age)))
                }
                ("min-fresh", Ok(left)) => wishes.min_fresh = left,
                _ => {}
            }
        }
        wishes
    }

    pub(super) fn are_met_by(&self, entry: &Entry) -> bool {
        entry.time_left() > self.min_fresh && self.allow_joining(entry)
    }

    pub(super) fn allow_joining(&self, entry: &Entry) -> bool {
        self.max_age.is_none_or(|most| entry.age() < most)
    }
}

pub(super) fn is_conditional(request: &HeaderMap) -> bool {
    request.contains_key(IF_NONE_MATCH) || request.contains_key(IF_MODIFIED_SINCE)
}
