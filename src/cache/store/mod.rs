//! The stored responses, and the accounting that keeps them within `--cache-size`.

mod body;
mod entry;
mod lru;
mod reservation;

pub(crate) use body::BodyEvent;
pub(super) use body::{BodyEnd, BodyReader, StoredBody};
pub(super) use entry::{Entry, Source};
pub(super) use lru::{Store, StoreMetrics};
pub(super) use reservation::Usage;
