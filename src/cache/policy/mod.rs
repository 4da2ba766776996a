//! What RFC 9111 lets a shared cache store and reuse. Pure: it reads headers, and holds no state.

mod directives;
mod failure;
mod freshness;
mod key;
mod meta;

pub(super) use directives::RequestDirectives;
pub(super) use failure::{Failure, may_concern_only_the_request, pause};
pub(crate) use freshness::DefaultDirectives;
pub(super) use freshness::Freshness;
pub(super) use key::{CacheKey, Vary, url_of, variant_keys};
pub(super) use meta::CacheMeta;
