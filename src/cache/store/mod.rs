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
