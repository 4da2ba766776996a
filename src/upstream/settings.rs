//! The operator's choices about fetching.

use std::time::Duration;

use http::HeaderValue;

use crate::headers::AllowedTypes;

/// The settings of a [`Fetcher`](super::Fetcher).
pub(crate) struct Settings {
    /// The limit on the wait for the final headers, and on each silence after them.
    pub(crate) timeout: Option<Duration>,
    pub(crate) max_redirects: u32,
    /// `None` for as many as the open-file limit allows.
    pub(crate) max_requests: Option<usize>,
    pub(crate) keep_alive: bool,
    /// Whether a response carries the headers of all its hops, which a cache needs.
    pub(crate) keeps_hop_headers: bool,
    /// The lifetime of a response that states none, in whole seconds.
    pub(crate) default_max_age: Option<Duration>,
    /// Overrules what the rules say.
    pub(crate) user_agent: Option<HeaderValue>,
    pub(crate) server_name: HeaderValue,
    /// Whether origins are sent `X-Forwarded-For`.
    pub(crate) forward_address: bool,
    pub(crate) allowed_types: AllowedTypes,
    /// Whether a mislabelled image is recognised by its first bytes.
    pub(crate) sniff: bool,
    /// In bytes.
    pub(crate) max_size: Option<u64>,
}
