//! The stored responses, and the accounting that keeps them within `--cache-size`.

mod body;
mod entry;
mod lru;
mod reservation;

pub(super) use body::{BodyEnd, BodyEvent, BodyReader, StoredBody};
pub(super) use entry::{Entry, Source};
pub(super) use lru::{Store, StoreMetrics};
pub(super) use reservation::Usage;
