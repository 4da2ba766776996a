//! A count of the slots that each site holds, and the choice of the fetch to evict.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::time::Instant;

use super::slot::FetchSlot;
use crate::upstream::site::SiteKey;

/// The number of the largest sites that are considered for an eviction.
const MAX_SITES: usize = 32;

/// The slots at one moment. It serves many decisions, since taking it visits every fetch.
#[derive(Default)]
pub(super) struct Census {
    counts: HashMap<SiteKey, usize>,
    /// The largest sites that have stalled fetches, and those, with the longest stalled last.
    stalled: Vec<(SiteKey, Vec<StalledFetch>)>,
}

/// A fetch that may be evicted.
#[derive(Clone)]
pub(super) struct StalledFetch {
    /// Its index among the limiter's slots.
    pub(super) index: usize,
    pub(super) slot: Weak<FetchSlot>,
    since: Instant,
}

impl Census {
    pub(super) fn take(slots: Vec<(usize, Arc<FetchSlot>)>) -> Self {
        let (mut counts, mut stalled) = (HashMap::<_, usize>::new(), HashMap::<_, Vec<_>>::new());
        let now = Instant::now();
        for (index, slot) in slots {
            let since = slot.stalled_since(now);
            for key in slot.site.keys() {
                if let Some(since) = since {
                    let fetch = StalledFetch {
                        index,
                        slot: Arc::downgrade(&slot),
                        since,
                    };
                    stalled.entry(key.clone()).or_default().push(fetch);
                }
                *counts.entry(key).or_default() += 1;
            }
        }
        let mut stalled = Vec::from_iter(stalled);
        stalled.sort_by_cached_key(|(key, _)| Reverse(counts.get(key).copied()));
        stalled.truncate(MAX_SITES);
        for (_, fetches) in &mut stalled {
            fetches.sort_unstable_by_key(|fetch| Reverse(fetch.since));
        }
        Self { counts, stalled }
    }

    /// The stalled fetches of the largest site that has any, if it would still hold as many slots
    /// as the newcomer's after giving one up.
    pub(super) fn victims_for(&mut self, newcomer: &[SiteKey]) -> Option<&mut Vec<StalledFetch>> {
        let count = |key| self.counts.get(key).copied().unwrap_or(0);
        let held = newcomer.iter().map(count).max().unwrap_or(0);
        let sites = self
            .stalled
            .iter_mut()
            .filter(|(_, fetches)| !fetches.is_empty());
        let sites =
            sites.map(|(key, fetches)| (self.counts.get(key).copied().unwrap_or(0), fetches));
        let (largest, fetches) = sites.max_by_key(|site| site.0)?;
        (largest >= held + 2).then_some(fetches)
    }

    pub(super) fn note_eviction(&mut self, victim: &FetchSlot, newcomer: &[SiteKey]) {
        for key in victim.site.keys() {
            self.counts
                .entry(key)
                .and_modify(|count| *count = count.saturating_sub(1));
        }
        for key in newcomer {
            *self.counts.entry(key.clone()).or_default() += 1;
        }
    }
}
