//! The second half of a flight that got a 304: a new entry around the stored body.

use std::sync::Arc;

use http::header::{self, CACHE_CONTROL, HeaderName};

use super::flight::{Flight, LeaderResult};
use crate::cache::policy::CacheMeta;
use crate::cache::store::Entry;
use crate::headers::list;
use crate::upstream::ValidatedResponse;

/// The stored headers that a 304 can update. None of them describes the body's bytes.
static UPDATED_BY_304: [HeaderName; 4] = [
    CACHE_CONTROL,
    header::EXPIRES,
    header::LAST_MODIFIED,
    header::VARY,
];

impl Flight {
    pub(super) fn renew(
        mut self,
        stale: Arc<Entry>,
        not_modified: &ValidatedResponse,
        meta: Option<CacheMeta>,
    ) {
        let mut updates = list::only(&UPDATED_BY_304, not_modified.headers());
        let mut headers = stale.headers.to_map(0);
        // A `max-age` of ours, in the entry or in the 304, must not hide an `Expires` of the other.
        if let Some(meta) = &meta
            && self.cache.settings.defaults.max_age.is_some()
            && stale.redirects.is_empty()
            && meta.lifetime_headers.contains_key(header::EXPIRES)
        {
            headers.remove(CACHE_CONTROL);
            updates.extend(list::only(&[CACHE_CONTROL], &meta.lifetime_headers));
        }
        headers.extend(updates.clone());
        let renewed =
            meta.and_then(|meta| self.entry(headers, not_modified, meta, Arc::clone(&stale.body)));
        let mut index = self.cache.index.lock();
        self.unregister(&mut index);
        // Another flight may have stored a newer body meanwhile.
        if index.store.holds(&stale) {
            index.supersede(&stale.key, self.handle.requested_at);
            if let Some(renewed) = &renewed {
                index
                    .store
                    .set_vary(self.request().url(), renewed.freshness.vary);
                index.store.insert(renewed);
            }
        }
        drop(index);
        renewed
            .iter()
            .for_each(|renewed| self.notify_waiters(renewed));
        self.notify_leader(Ok(LeaderResult::Revalidated(
            renewed.unwrap_or(stale),
            updates,
        )));
    }
}
