//! What the cache's requests and flights share.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;

use super::fill_thread::FillThread;
use super::index::CacheIndex;
use crate::cache::policy::DefaultDirectives;
use crate::cache::store::StoreMetrics;
use crate::upstream::Fetcher;

/// The operator's choices about the cache.
pub(crate) struct Settings {
    /// In bytes.
    pub(crate) size: usize,
    /// The limit on a stored body, in bytes.
    pub(crate) max_object: usize,
    pub(crate) defaults: DefaultDirectives,
    pub(crate) transfer_timeout: Option<Duration>,
}

/// The part of the cache that a flight holds on to, since it can outlive its request.
pub(crate) struct SharedCache {
    pub(crate) index: Mutex<CacheIndex>,
    pub(crate) fetcher: Arc<Fetcher>,
    pub(crate) settings: Settings,
    pub(super) fill_thread: FillThread,
    pub(super) refresh_failures: IntCounter,
}

impl SharedCache {
    pub(crate) fn new(
        settings: Settings,
        fetcher: Arc<Fetcher>,
        metrics: StoreMetrics,
        refresh_failures: IntCounter,
    ) -> io::Result<Self> {
        Ok(Self {
            index: Mutex::new(CacheIndex::new(settings.size, metrics)),
            fetcher,
            settings,
            fill_thread: FillThread::start()?,
            refresh_failures,
        })
    }
}
