//! Parsers for the HTTP headers that the proxy interprets. Each header has one.
//!
//! The `headers` crate has types for ranges and conditions, but cannot stand in for these. It
//! rejects the unquoted entity tags that sloppy origins send, takes a suffix range that is longer
//! than the body for unsatisfiable, and leaves it to the caller to fit a range to the body.

mod cache_control;
pub(crate) mod conditional;
mod file_name;
mod lifetime;
pub(crate) mod list;
mod location;
pub(crate) mod media_type;
pub(crate) mod range;
pub(crate) mod retry_after;

pub(crate) use cache_control::{Applies, CacheControl, MAX_SECONDS, Seconds};
pub(crate) use file_name::FileName;
pub(crate) use lifetime::Lifetime;
pub(crate) use list::X_FORWARDED_FOR;
pub(crate) use location::redirect_location;
pub(crate) use media_type::AllowedTypes;
pub(crate) use range::{ByteRange, ContentRange};
