//! The stored responses, and the accounting that keeps them within `--cache-size`.

mod body;
mod entry;
mod reservation;
mod s3_fifo;
mod slots;
mod source;

pub(super) use body::{BodyEnd, BodyEvent, BodyReader, StoredBody};
pub(super) use entry::Entry;
pub(super) use reservation::Usage;
pub(super) use slots::{Store, StoreMetrics};
pub(super) use source::Source;

/// The operator's limits on the cache, and on one body in it, in bytes.
pub(crate) struct Settings {
    pub(crate) size: usize,
    pub(crate) max_object: Option<usize>,
}

impl Settings {
    /// The least number of bodies that the size has to hold.
    pub(super) const MIN_BODIES: usize = 4;

    pub(super) fn largest_body(&self) -> usize {
        (self.size / Self::MIN_BODIES).min(self.max_object.unwrap_or(usize::MAX))
    }
}
