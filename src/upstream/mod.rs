//! All of fetching: from an admitted target to a response that a client may have.
//!
//! A [`Fetcher`] takes a permit from its `limiter`, builds the `request_headers`, follows
//! `redirects`, and passes the final response through `validation`. Each hop is sent by the
//! `client`, directly or through an `egress` proxy, to an address that the SSRF guard permits.

mod body;
mod client;
mod dials;
mod egress;
mod failure;
mod fetcher;
mod limiter;
mod lookups;
mod pacer;
mod pool;
mod redirects;
mod request_headers;
mod resolver;
mod roots;
mod settings;
pub(crate) mod validation;

pub(crate) use egress::Egress;
pub(crate) use failure::root_cause;
pub(crate) use fetcher::{FetchRequest, Fetcher};
pub(crate) use pacer::Pacer;
pub(crate) use redirects::{HopHeaders, Redirects};
pub(crate) use settings::Settings;
pub(crate) use validation::{ValidatedBody, ValidatedResponse};
