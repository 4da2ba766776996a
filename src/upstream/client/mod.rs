//! The HTTP client for origins.
//!
//! An `exchange` is one request, with the `reuse` of a pooled connection or with a new one. It is made
//! again if `issuers` had to be fetched. Its `body` is read as its client takes it.

mod body;
mod exchange;
mod issuers;
mod reuse;

pub(super) use body::OriginBody;
pub(super) use exchange::OriginClient;
