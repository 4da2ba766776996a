//! What RFC 9111 lets a shared cache store and reuse. Pure: it reads headers, and holds no state.

mod directives;
mod freshness;
mod key;
mod meta;

pub(super) use directives::RequestDirectives;
pub(super) use freshness::Freshness;
pub(super) use key::{CacheKey, Vary};
pub(super) use meta::CacheMeta;
